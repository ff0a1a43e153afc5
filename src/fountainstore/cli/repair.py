"""fountainstore repair"""

import sys
from pathlib import Path

import click

from fountainstore import repair_shards
from fountainstore.cli import options, paths, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_repair
from fountainstore.cli.opening import unlocked
from fountainstore.cli.output import say, say_json
from fountainstore.cli.scheduler import executor_at, scheduler
from fountainstore.maintenance.check.reports import GRACE_SECONDS, HEALTHY, REPAIRABLE
from fountainstore.standalone.repair import LooseRepair
from fountainstore.trees.keys import without_dot


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@options.dry_run
@click.option("--parity", type=int, help="Raise the parity to this, by generating new symbols.")
@click.option("--rebalance", is_flag=True, help="Move shards toward the targets' weights.")
@click.option("--recode", is_flag=True, help="Re-encode objects that have run out of new symbols.")
@click.option("--reindex", is_flag=True, help="First rebuild lost index entries from the packs.")
@click.option(
    "--accept-loss",
    is_flag=True,
    help="Stop reporting lost old versions, and end uploads that lost a part.",
)
@options.grace
@options.quick
@options.deep
@click.option("--loose", type=paths.DIRECTORY, metavar="DIR", help="Repair `encode`'s shards.")
@click.option("--key", help="With --loose, the file to repair if DIR holds shards of several.")
@scheduler
@options.as_json
@click.pass_obj
def repair(
    directory: Path,
    prefix: str | None,
    dry_run: bool,
    parity: int | None,
    rebalance: bool,
    recode: bool,
    reindex: bool,
    accept_loss: bool,
    grace: float,
    quick: bool,
    deep: bool,
    loose: Path | None,
    key: str | None,
    address: str | None,
    as_json: bool,
) -> None:
    """Restore full parity, the most endangered objects first."""
    prefix = without_dot(prefix or "")
    options.exclusive(quick=quick, deep=deep)
    options.exclusive(loose=loose, rebalance=rebalance)
    options.exclusive(loose=loose, recode=recode)
    options.exclusive(loose=loose, reindex=reindex)
    options.exclusive(loose=loose, accept_loss=accept_loss)
    options.exclusive(loose=loose, scheduler=address)
    if key is not None and not loose:
        raise click.UsageError("--key is for --loose. In a store, give a PREFIX.")
    if grace != GRACE_SECONDS and not reindex:
        raise click.UsageError("--grace is for --reindex")
    if loose and prefix:
        raise click.UsageError("--loose takes no PREFIX. Choose a set with --key.")
    if loose:
        with progress("repair") as advance:
            mended = repair_shards(
                loose, parity, key=key, deep=deep, dry_run=dry_run, progress=advance
            )
        _finish_loose(mended, as_json)
        return
    store = unlocked(directory, prefix or recode or reindex or accept_loss)
    prefix = suggestions.key_to_read(store, prefix)
    with progress("repair", unit="objects") as advance, executor_at(address) as executor:
        report = store.repair(
            prefix,
            dry_run=dry_run,
            parity=parity,
            rebalance=rebalance,
            recode=recode,
            reindex=reindex,
            grace=grace,
            quick=quick,
            deep=deep,
            progress=advance,
            executor=executor,
            accept_loss=accept_loss,
        )
    suggestions.require_a_match(store, prefix, report)
    finish_repair(report, as_json)


def _finish_loose(report: LooseRepair, as_json: bool) -> None:
    pending = report.dry_run and report.written
    if as_json:
        say_json(report)
    else:
        for path, why in report.written.items():
            say(f"{'would write' if report.dry_run else 'wrote'} {path} ({why})")
        if not pending:
            say(f"{report.key} has all its {report.data} + {report.parity} shards.")
    sys.exit(REPAIRABLE if pending else HEALTHY)
