"""fountainstore keep"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from fountainstore import GcReport, Store
from fountainstore.cli import opening, options, suggestions
from fountainstore.cli.output import say, say_json
from fountainstore.cli.snapshots import say_snapshots
from fountainstore.cluster.settings import MAX_PERIODS
from fountainstore.system.sizes import counted
from fountainstore.system.times import seconds_of, spell_span


def _count(name: str, periods: str) -> Callable[[Any], Any]:
    help = f"Beyond SPAN, keep the last snapshot of each of N {periods}."
    return click.option(name, type=click.IntRange(0, MAX_PERIODS), metavar="N", help=help)


@click.command()
@click.argument("span", type=opening.SPAN, required=False)
@_count("--daily", "days")
@_count("--weekly", "weeks")
@_count("--monthly", "months")
@_count("--yearly", "years")
@options.dry_run
@options.yes
@options.as_json
@click.pass_obj
def keep(
    directory: Path, /, span: str | None, dry_run: bool, yes: bool, as_json: bool, **given: Any
) -> None:
    """Show or set how long overwritten and deleted versions stay, such as 30d. 0 keeps none.

    What is not given stays as it is.
    """
    store = opening.unlocked(directory, is_needed=dry_run)
    counts = {name: count for name, count in given.items() if count is not None}
    seconds, rule, report = seconds_of(span or store.keep), store.thinning | counts, None
    if span is not None or counts or dry_run:
        if not (yes or dry_run) and (warning := _losses(store, seconds, rule)):
            suggestions.confirm(warning)
        report = store.set_keep(spell_span(seconds), **counts, dry_run=dry_run)
    if not report:
        seconds, rule = seconds_of(store.keep), store.thinning
    if as_json:
        names = ("expired", "expired_snapshots") if report else ()
        say_json({"keep": seconds, **rule, **{name: getattr(report, name) for name in names}})
        return
    verb = "would be" if report else "are"
    if seconds:
        then = f", and then {spell_rule(rule)} of each prefix" if any(rule.values()) else ""
        say(f"Old versions {verb} kept for {spell_span(seconds)}{then}.")
    else:
        say(f"No old versions {verb} kept.")
    if report:
        _say_what_would_go(store, report)


def _losses(store: Store, seconds: int, rule: Mapping[str, int]) -> str:
    """Return a warning if the new settings keep less."""
    if not seconds and any(rule.values()):
        return ""  # That is refused.
    warnings = []
    if seconds < (before := seconds_of(store.keep)):
        warnings.append(
            f"old versions have been kept for {spell_span(before)}. Those that are too old for "
            f"{spell_span(seconds)} go for good with the next {'gc' if seconds else 'write or gc'}."
        )
    if cut := {name: count for name, count in store.thinning.items() if count > rule[name]}:
        warnings.append(
            f"{spell_rule(cut)} stayed until now. Those that the new rule does not keep go for "
            f"good, and --dry-run lists them."
        )
    return " ".join(warnings)


def spell_rule(rule: Mapping[str, int]) -> str:
    """Put a rule into words.

    >>> spell_rule({"daily": 7, "weekly": 0, "monthly": 12, "yearly": 1})
    '7 daily, 12 monthly and 1 yearly snapshots'
    """
    *first, last = (f"{count:,} {name}" for name, count in rule.items() if count)
    noun = "snapshots" if sum(rule.values()) > 1 else "snapshot"
    return f"{', '.join(first)} and {last} {noun}" if first else f"{last} {noun}"


def _say_what_would_go(store: Store, report: GcReport) -> None:
    versions = set(report.expired_snapshots)
    what = f"{counted(report.expired, 'old version')} and {counted(len(versions), 'snapshot')}"
    say(f"The next gc would expire {what}{':' if versions else '.'}")
    if versions:
        say_snapshots(each for each in store.snapshots() if each.version in versions)
