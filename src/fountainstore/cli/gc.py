"""fountainstore gc"""

import sys
from pathlib import Path

import click

from fountainstore.cli import options
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import say_faults
from fountainstore.cli.opening import unlocked
from fountainstore.cli.output import say, say_json
from fountainstore.system.sizes import counted, size


@click.command()
@options.grace
@click.option(
    "--forget",
    is_flag=True,
    help="Also drop the record of deletions. It needs every target, and no other writer. "
    "A target that is restored from an older copy can then bring deleted objects back.",
)
@click.option(
    "--trust-clock", is_flag=True, help="Expire versions even if the clock seems to have jumped."
)
@options.dry_run
@options.as_json
@click.pass_obj
def gc(
    directory: Path, grace: float, forget: bool, trust_clock: bool, dry_run: bool, as_json: bool
) -> None:
    """Free expired versions, unused space in packs, and files left by crashes."""
    store = unlocked(directory)
    with progress("gc", unit="keys") as advance:
        report = store.gc(
            grace=grace, dry_run=dry_run, forget=forget, trust_clock=trust_clock, progress=advance
        )
    if as_json:
        say_json(report)
    else:
        say_faults("fault", report.faults)
        verb = "Would free" if dry_run else "Freed"
        say(f"{verb} {size(report.bytes_freed)} in {counted(report.files, 'file')}.")
        if report.expired:
            verb = "would expire" if dry_run else "expired"
            say(f"{counted(report.expired, 'old version')} {verb}.")
        if report.expired_snapshots:
            verb = "would expire" if dry_run else "expired"
            say(f"{counted(len(report.expired_snapshots), 'snapshot')} {verb}.")
        if report.uploads:
            verb = "Would end" if dry_run else "Ended"
            say(f"{verb} {counted(report.uploads, 'unfinished upload')}.")
        if report.forgotten:
            verb = "Would forget" if dry_run else "Forgot"
            say(f"{verb} {counted(report.forgotten, 'deletion')}.")
        if report.recent:
            say(f"Left {counted(report.recent, 'file')} that a put may still be writing.")
    sys.exit(report.exit_code)
