"""fountainstore du"""

from pathlib import Path

import click

from fountainstore.cli import opening, options, suggestions
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import say, say_json
from fountainstore.errors import ObjectNotFound
from fountainstore.system.sizes import size


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@opening.at
@allow_stale
@options.as_json
@click.pass_obj
def du(directory: Path, prefix: str | None, when: str | None, as_json: bool) -> None:
    """Show the size of the object or tree PREFIX, its space, and how much of that only it needs."""
    store = opening.store_at(directory, when)
    usage = store.usage(suggestions.key_to_read(store, prefix or ""))
    if usage.prefix and not usage.objects and not suggestions.is_tree(store, usage.prefix):
        with suggestions.with_hints(store, usage.prefix):
            raise ObjectNotFound(f"there is no object or tree {usage.prefix}")
    if as_json:
        say_json(usage)
        return
    say(f"objects    {usage.objects:,}")
    say(f"size       {size(usage.size)}")
    if usage.space is not None:
        say(f"space      {size(usage.space)} on the targets")
        say(f"exclusive  {size(usage.exclusive)} of that is needed by no other object")
