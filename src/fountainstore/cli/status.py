"""fountainstore status"""

import sys
from pathlib import Path

import click

from fountainstore import FaultKind, Status, Store
from fountainstore.cli import options
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import count_of, say_faults, say_targets, verdict
from fountainstore.cli.output import say, say_json
from fountainstore.cli.suggestions import as_typed, command
from fountainstore.cluster.settings import DEFAULT_KEEP
from fountainstore.maintenance.advice import about_history
from fountainstore.system.sizes import counted, size
from fountainstore.system.times import spell_span


@click.command()
@options.as_json
@click.pass_obj
def status(directory: Path, as_json: bool) -> None:
    """Show the targets, how safe the objects are, and what to run next.

    It reads listings and manifests only. `scrub` also finds bit rot.
    """
    with progress("status", unit="objects") as advance:
        report = Store(directory).status(progress=advance)
    if as_json:
        say_json(report)
        sys.exit(report.exit_code)
    say_targets(report.targets)
    say()
    say(f"{count_of(report, report.objects)}, {size(report.size)}, parity {report.parity}")
    if report.locked:
        say("  With the password, this would count objects, and see what gc can free.")
    for losses, objects in report.survives.items():
        more = counted(losses, "more loss", "more losses")
        say(f"  {count_of(report, objects)} can survive {more}.")
    for proof, objects in report.proofs.items():
        say(f"  The layout of {count_of(report, objects)} is {proof}.")
    if report.usable_capacity is not None:
        say(f"Usable capacity: {size(report.usable_capacity)}, {size(report.usable_free)} free")
    if report.shared:
        say(f"Shared: {size(report.shared)} is saved by storing the same bytes only once.")
    if report.history_since:
        old = f"{counted(report.old_versions, 'old version')} in {size(report.old_space)}"
        since = f"{report.history_since.astimezone():%Y-%m-%d %H:%M}"
        say(f"History: {old}, kept for {spell_span(report.keep)}. It reaches back to {since}.")
        if any(target.state == "full" for target in report.targets) and report.old_versions:
            say(about_history(report))
    elif report.keep:
        say(f"History: old versions are kept for {spell_span(report.keep)}.")
    else:
        turn_on = command("keep", DEFAULT_KEEP)
        say(f"History is off, so an overwrite or a delete is final. To turn it on: {turn_on}")
    if report.garbage:
        what = "Expired versions" if report.keep else "Old versions"
        say(f"{what} and unfinished puts: {size(report.garbage)}")
    say_shared_devices(report)
    lost = set(report.lost[:10])
    say_faults("lost", [f for f in report.faults if f.key in lost and not f.target][:10])
    say_faults("lost", [f for f in report.faults if f.kind == FaultKind.LOST_ENTRIES][:10])
    say_faults("unknown", report.unknown[:10])
    summary, _ = verdict(report)
    say(f"{summary} This check relies on listings, and only `scrub` finds bit rot.")
    if report.next_note:
        say(report.next_note)
    if report.next_command:
        say(f"Next: {as_typed(report.next_command)}")
    sys.exit(report.exit_code)


def say_shared_devices(report: Status) -> None:
    for group in report.sharing_a_device:
        which = "All the targets" if len(group) == len(report.targets) else ", ".join(group)
        say(
            f"Note: {which} share one device. That protects against bad sectors, bit rot and "
            f"deleted files or directories. It does not protect against the loss of the device, "
            f"which would take {len(group)} targets at once. For that, give each a disk of its own."
        )
