"""fountainstore purge"""

from pathlib import Path

import click

from fountainstore.cli import options, slips
from fountainstore.cli.opening import unlocked
from fountainstore.cli.output import ask, say, say_json
from fountainstore.errors import FountainstoreError
from fountainstore.system.sizes import counted, size


@click.command()
@click.argument("key", type=options.KEY)
@options.recursive
@options.dry_run
@options.yes
@options.as_json
@click.pass_obj
def purge(
    directory: Path, key: str, recursive: bool, dry_run: bool, yes: bool, as_json: bool
) -> None:
    """Erase the old versions of KEY for good, or with -r also of everything under KEY/.

    `-r .` is the whole store. The current version stays. To erase that too, `rm` it first.
    """
    store = unlocked(directory)
    with slips.guessing(store, key, "purge", "-r", key):
        is_doubtful = recursive and not (dry_run or yes)
        if is_doubtful and ask(f"Erase all the history under {key}?") is False:
            raise FountainstoreError("nothing was purged")
        report = store.purge(key, recursive=recursive, dry_run=dry_run)
    if as_json:
        say_json(report)
        return
    what = f"{counted(report.objects, 'old version')} ({size(report.size)})"
    say(f"{'Would purge' if dry_run else 'Purged'} {what}.")
    if report.objects and not dry_run:
        say("`gc` frees what they still take, and after `gc --forget` none of their bytes remain.")
