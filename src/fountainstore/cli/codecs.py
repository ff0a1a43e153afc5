"""fountainstore codecs"""

import click

from fountainstore.cli import options
from fountainstore.cli.output import say_json, say_table
from fountainstore.codecs.registry import describe_codec, list_codecs


@click.command()
@options.as_json
def codecs(as_json: bool) -> None:
    """List the installed codecs and their options."""
    found = [describe_codec(name) for name in list_codecs()]
    if as_json:
        say_json(found)
        return
    say_table(
        ["codec", "package", "options", ""],
        ([c.name, c.package, " ".join(c.options) or "-", c.error or c.summary] for c in found),
    )
