"""Check a store, and change nothing on its targets."""

import time
from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from math import ceil

from xxhash import xxh3_64_intdigest

from fountainstore.backends.protocol import INDEX
from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import InvalidValue
from fountainstore.maintenance.check.dispatch import dispatch, require_same_view
from fountainstore.maintenance.check.examine import Depth, OnBytes, examine
from fountainstore.maintenance.check.pack_inventory import take_inventory
from fountainstore.maintenance.check.reports import OnObject, ScrubReport
from fountainstore.maintenance.check.target_faults import marker_faults, report_targets
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.known_damage import save_damaged
from fountainstore.packs.listing import BlobListing
from fountainstore.system.times import DAY


def scrub(
    cluster: Cluster,
    prefix: str,
    depth: Depth,
    fraction: float,
    max_rate: float | None,
    progress: OnObject,
    executor: Executor | None,
) -> ScrubReport:
    """Examine every object with this prefix, or today's fraction of them."""
    if not isinstance(fraction, int | float) or not 1e-6 <= fraction <= 1:
        raise InvalidValue(f"fraction must be above 0 and at most 1, not {fraction!r}")
    if max_rate is not None and not (isinstance(max_rate, int | float) and max_rate > 0):
        raise InvalidValue(f"the read rate must be above 0 bytes a second, not {max_rate!r}")
    if max_rate and executor:
        raise InvalidValue("a read rate cannot be held across workers. Use fewer of them instead.")
    is_due_today = partial(is_due, fraction=fraction, day=int(time.time() // DAY))
    inventory, report = take_inventory(cluster, prefix, progress), ScrubReport()
    scan, count = inventory.scan(), _counter(report, max_rate)
    due = (blob for blob in scan if inventory.holds_objects(blob) and is_due_today(blob.name))
    if executor:
        task = partial(_check_batch, cluster, set(scan.state.online), depth)
        for part, keys in dispatch(executor, task, ((blob.name, blob.size) for blob in due)):
            report.absorb(part)
            for key in keys:
                inventory.report_progress(key)
    else:
        _check(cluster, depth, due, report, count, inventory.report_progress)
    damaged = {fault.key for fault in report.faults if fault.key}  # These are still blob names.
    inventory.end_check(report, depth, is_due_today, count)
    if inventory.state.settings.is_indexed and depth != "quick":
        if inventory.is_index_damaged:
            damaged.add(INDEX)
        save_damaged(cluster, damaged, is_complete=not prefix and fraction == 1)
    report.faults += marker_faults(scan.state).values()
    report_targets(scan, report)
    return report


def _counter(report: ScrubReport, max_rate: float | None) -> OnBytes:
    """Return a callback that counts the bytes read, and sleeps to stay below `max_rate`."""
    began = time.monotonic()

    def count(size: int) -> None:
        report.bytes_read += size
        if max_rate:
            time.sleep(max(0, began + report.bytes_read / max_rate - time.monotonic()))

    return count


def _check(
    cluster: Cluster,
    depth: Depth,
    folders: Iterable[BlobListing],
    report: ScrubReport,
    on_bytes: OnBytes,
    progress: OnObject,
) -> None:
    for folder in folders:
        if health := examine(cluster, folder, depth, on_bytes):
            report.objects += 1
            health.report_to(report)
            progress(health.key)


def _check_batch(
    cluster: Cluster, online: set[str], depth: Depth, names: list[str]
) -> tuple[ScrubReport, list[str]]:
    require_same_view(cluster, online)
    keys: list[str] = []
    report, folders = ScrubReport(), (list_blob(cluster, name) for name in names)
    _check(cluster, depth, folders, report, _counter(report, None), keys.append)
    return report, keys


def is_due(folder: str, fraction: float, day: int) -> bool:
    """Return True if a blob is in this day's slice. Daily runs cover all in 1 / fraction days."""
    circle = 1 << 64
    width = ceil(fraction * circle) + (1 << 12)  # Slices overlap, to cover rounding errors.
    return (xxh3_64_intdigest(folder.encode()) - day * width) % circle < width
