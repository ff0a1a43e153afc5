"""fountainstore keep"""

from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options, past, slips
from fountainstore.cli.output import say, say_json
from fountainstore.system.times import seconds_of, spell_span


@click.command()
@click.argument("span", type=past.SPAN, required=False)
@options.yes
@options.as_json
@click.pass_obj
def keep(directory: Path, span: str | None, yes: bool, as_json: bool) -> None:
    """Show or set how long overwritten and deleted versions stay, such as 30d. 0 keeps none."""
    store = Store(directory)
    if span is not None:
        if seconds_of(span) < (before := seconds_of(store.keep)) and not yes:
            slips.confirm(
                f"old versions have been kept for {spell_span(before)}. Those that are too old for "
                f"{span} go for good with the next {'gc' if seconds_of(span) else 'write or gc'}."
            )
        store.set_keep(span)
    seconds = seconds_of(store.keep)
    if as_json:
        say_json({"keep": seconds})
    else:
        say(
            f"Old versions are kept for {spell_span(seconds)}."
            if seconds
            else "No old versions are kept."
        )
