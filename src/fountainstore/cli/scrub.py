"""fountainstore scrub"""

from fractions import Fraction
from pathlib import Path

import click

from fountainstore.cli import options, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import count_of, finish
from fountainstore.cli.opening import unlocked
from fountainstore.cli.scheduler import executor_at, scheduler
from fountainstore.system.sizes import size
from fountainstore.trees.keys import without_dot


def _parse_fraction(text: str) -> float:
    """Read 0.1, 1/7 or 10%."""
    try:
        fraction = Fraction(text.rstrip("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        fraction = Fraction(0)
    if not 0 < fraction <= 1:
        raise click.BadParameter(f"{text!r} is not a fraction, such as 0.1, 1/7 or 10%")
    return float(fraction)


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@options.quick
@options.deep
@click.option(
    "--fraction",
    type=_parse_fraction,
    default="1",
    metavar="F",
    help="Check only this fraction, a different part each day. 1/7 covers everything in a week.",
)
@options.max_rate
@scheduler
@options.as_json
@click.pass_obj
def scrub(
    directory: Path,
    prefix: str | None,
    quick: bool,
    deep: bool,
    fraction: float,
    max_rate: int | None,
    address: str | None,
    as_json: bool,
) -> None:
    """Check every symbol, header and manifest. Change no data."""
    options.exclusive(quick=quick, deep=deep)
    prefix = without_dot(prefix or "")
    store = unlocked(directory, prefix)
    prefix = suggestions.key_to_read(store, prefix)
    with progress("scrub", unit="objects") as advance, executor_at(address) as executor:
        report = store.scrub(
            prefix,
            quick=quick,
            deep=deep,
            fraction=fraction,
            max_rate=max_rate,
            progress=advance,
            executor=executor,
        )
    suggestions.require_a_match(store, prefix, report)
    summary = f"Checked {count_of(report, report.objects)}, read {size(report.bytes_read)}."
    finish(report, as_json, summary)
