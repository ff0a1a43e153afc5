"""fountainstore ls"""

import sys
from pathlib import Path

import click

from fountainstore.cli import options, past
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import complain, say, to_json
from fountainstore.system.sizes import size
from fountainstore.trees.report import TreeReport, skipped_for


@click.command()
@click.argument("prefix", default="")
@past.at
@allow_stale
@options.as_json
@click.pass_obj
def ls(directory: Path, prefix: str, when: str | None, as_json: bool) -> None:
    """List the objects whose keys begin with PREFIX."""
    problems = TreeReport()
    store = past.store_at(directory, when)
    objects = store.iterate(prefix, lambda key, e: problems.add(skipped_for(key, e)))
    if as_json:
        # Printed as it comes, so that a long list is never held in memory.
        print("[", end="")
        for place, info in enumerate(objects):
            print(",\n" * bool(place) + to_json(info), end="")
        print("]")
    else:
        for info in objects:
            say(f"{size(info.size):>10}  {info.written.astimezone():%Y-%m-%d %H:%M}  {info.key}")
    for problem in problems.skipped:
        complain(f"error: {problem.why}")
    sys.exit(problems.exit_code)
