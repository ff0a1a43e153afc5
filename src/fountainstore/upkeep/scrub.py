"""Check a store, and change nothing on its targets."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from math import ceil

from xxhash import xxh3_64_intdigest

from fountainstore.blobs.catalog import look_up
from fountainstore.blobs.folder import Folder
from fountainstore.errors import InvalidValue
from fountainstore.fleet.fleet import Fleet
from fountainstore.system.times import DAY
from fountainstore.targets.protocol import INDEX
from fountainstore.upkeep.dispatch import dispatch, require_same_view
from fountainstore.upkeep.examine import Depth, examine, marker_faults, report_targets
from fountainstore.upkeep.known_damage import load_damaged, save_damaged
from fountainstore.upkeep.reports import OnObject, ScrubReport
from fountainstore.upkeep.stocktaking import stock_of


def scrub(
    fleet: Fleet,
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
    day = int(time.time() // DAY)
    is_due_today = partial(is_due, fraction=fraction, day=day)
    stock, report = stock_of(fleet, prefix, progress), ScrubReport()
    scan, count = stock.scan(), _counter(report, max_rate)
    due = (folder for folder in scan if stock.holds_objects(folder) and is_due_today(folder.name))
    if executor:
        named = ((folder.name, folder.size) for folder in due)
        for part, keys in dispatch(
            executor, partial(_check_batch, fleet, set(scan.survey.online), depth), named
        ):
            report.absorb(part)
            for key in keys:
                stock.tell(key)
    else:
        _check(fleet, depth, due, report, count, stock.tell)
    damaged = {fault.key for fault in report.faults if fault.key}  # These are still blob names.
    stock.end_check(report, depth, is_due_today, count)
    if stock.survey.settings.is_indexed and depth != "quick":
        if stock.is_index_damaged:
            damaged.add(INDEX)
        save_damaged(fleet, damaged | load_damaged(fleet) if prefix or fraction < 1 else damaged)
    report.faults += marker_faults(scan.survey).values()
    report_targets(scan, report)
    return report


def _counter(report: ScrubReport, max_rate: float | None) -> Callable[[int], None]:
    began = time.monotonic()

    def count(size: int) -> None:
        report.bytes_read += size
        if max_rate:
            time.sleep(max(0, began + report.bytes_read / max_rate - time.monotonic()))

    return count


def _check(
    fleet: Fleet,
    depth: Depth,
    folders: Iterable[Folder],
    report: ScrubReport,
    on_bytes: Callable[[int], None],
    progress: OnObject,
) -> None:
    for folder in folders:
        if health := examine(fleet, folder, depth, on_bytes):
            report.objects += 1
            health.report_to(report)
            progress(health.key)


def _check_batch(
    fleet: Fleet, online: set[str], depth: Depth, names: list[str]
) -> tuple[ScrubReport, list[str]]:
    require_same_view(fleet, online)
    keys: list[str] = []
    report, folders = ScrubReport(), (look_up(fleet, name) for name in names)
    _check(fleet, depth, folders, report, _counter(report, None), keys.append)
    return report, keys


def is_due(folder: str, fraction: float, day: int) -> bool:
    """Each day takes the next slice of the keys, so daily runs cover all in 1 / fraction days."""
    circle = 1 << 64
    width = ceil(fraction * circle) + (1 << 12)  # Rounded up past a float's error: no gaps.
    return (xxh3_64_intdigest(folder.encode()) - day * width) % circle < width
