"""fountainstore nightly"""

import sys
from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options, paths, suggestions
from fountainstore.cli.output import complain, say_json
from fountainstore.cli.sync import (
    delete_option,
    exclude_from_option,
    exclude_option,
    one_file_system_option,
    patterns_of,
)
from fountainstore.trees.keys import flaw_of


@click.command()
@click.argument("source", type=paths.PATH_OR_STREAM, metavar="[DIR", required=False)
@click.argument("prefix", type=options.KEY, metavar="PREFIX]", required=False)
@delete_option
@exclude_option
@exclude_from_option
@one_file_system_option
@options.max_rate
@options.as_json
@click.pass_obj
def nightly(
    directory: Path,
    source: str | None,
    prefix: str | None,
    delete: bool,
    exclude: tuple[str, ...],
    exclude_from: tuple[Path, ...],
    one_file_system: bool,
    max_rate: int | None,
    as_json: bool,
) -> None:
    """Sync DIR to PREFIX/, scrub a share of the store, repair it and run gc.

    The scrubs cover the store every four weeks. It prints nothing and exits 0 unless a person is
    needed.
    """
    if source is not None and prefix is None:
        raise click.UsageError("Missing argument 'PREFIX'.")
    if source is None and (delete or exclude or exclude_from or one_file_system):
        raise click.UsageError("the options of a sync need DIR and PREFIX")
    store = Store(directory)
    if prefix and flaw_of(prefix.removesuffix("/")):  # The other checks need the password.
        suggestions.check_destination(store, prefix)
    report = store.nightly(
        source,
        prefix,
        delete=delete,
        exclude=patterns_of(exclude, exclude_from) if source else (),
        one_file_system=one_file_system,
        max_rate=max_rate,
    )
    if as_json:
        say_json(report)
    elif report.problems:
        for problem in report.problems:
            complain(problem)
        if report.status and report.status.next_command and not report.status.healthy:
            complain(f"Next: {suggestions.as_typed(report.status.next_command)}")
    sys.exit(report.exit_code)
