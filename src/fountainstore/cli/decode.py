"""fountainstore decode"""

import sys
from pathlib import Path

import click

from fountainstore.cli import options, paths
from fountainstore.cli.bars import progress
from fountainstore.cli.opening import allow_stale, is_stale_allowed
from fountainstore.cli.output import say_json
from fountainstore.index.bare import find_among
from fountainstore.loose.sets import write_out


@click.command()
@click.argument("places", nargs=-1, required=True, type=paths.PATH, metavar="SHARD_OR_DIR...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=paths.PATH_OR_STREAM,
    metavar="FILE",
    help="'-' is stdout.",
)
@click.option("--key", help="Which object, if the shards are of several.")
@click.option("--version", metavar="ID", help="Which version, if not the newest.")
@allow_stale
@options.as_json
def decode(
    places: tuple[Path, ...], output: str, key: str | None, version: str | None, as_json: bool
) -> None:
    """Rebuild a file from loose shards, or from a store's shard files."""
    if output == options.STREAM and as_json:
        raise click.UsageError("--json needs an output other than '-'")
    found = find_among(places, key, version, is_stale_allowed())
    contents, out = found.contents, sys.stdout.buffer if output == options.STREAM else Path(output)
    with progress("decode", contents.size) as advance:
        write_out(found.pieces, contents, found.shards, out, advance)
    if as_json:
        facts = {"size": contents.size, "blake3": contents.blake3, "shards": found.shards}
        say_json({"key": found.key, "version": found.version, **facts})
