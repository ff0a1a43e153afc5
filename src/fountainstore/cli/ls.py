"""fountainstore ls"""

import sys
from pathlib import Path

import click

from fountainstore.cli import options, past
from fountainstore.cli.accents import warn_of_another_spelling
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import complain, say, to_json
from fountainstore.system.sizes import size
from fountainstore.trees.keys import prefix_to_read
from fountainstore.trees.report import TreeReport, skipped_for


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@past.at
@allow_stale
@options.as_json
@click.pass_obj
def ls(directory: Path, prefix: str | None, when: str | None, as_json: bool) -> None:
    """List the objects whose keys begin with PREFIX."""
    problems = TreeReport()
    store = past.store_at(directory, when)
    prefix = prefix_to_read(store._objects, prefix or "")
    warn_of_another_spelling(store, prefix)
    objects = store.iterate(prefix, lambda key, e: problems.add(skipped_for(key, e)))
    if as_json:
        # Printed as it comes, so that a long list is never held in memory.
        print("[", end="")
        for place, info in enumerate(objects):
            print(f",\n{to_json(info)}" if place else to_json(info), end="")
        print("]")
    else:
        for info in objects:
            say(f"{size(info.size):>10}  {info.written.astimezone():%Y-%m-%d %H:%M}  {info.key}")
    for problem in problems.skipped:
        complain(f"error: {problem.why}")
    sys.exit(problems.exit_code)
