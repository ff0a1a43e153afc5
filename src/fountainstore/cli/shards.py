"""fountainstore encode and decode"""

import os
import sys
from pathlib import Path

import click

from fountainstore.cli import input_files, options, paths
from fountainstore.cli import options as shared
from fountainstore.cli.bars import progress
from fountainstore.cli.opening import allow_stale, is_stale_allowed
from fountainstore.cli.output import say, say_json
from fountainstore.codecs.protocol import Option
from fountainstore.local.passwords import as_password, new_password
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.standalone import sets
from fountainstore.standalone.bare_targets import find_among
from fountainstore.standalone.sets import older_files, write_out
from fountainstore.system.sizes import size


@click.command()
@click.argument("file", type=paths.PATH_OR_STREAM)
@click.option("--data", type=int, required=True, help="How many shards are needed to decode.")
@click.option("--parity", type=int, required=True, help="How many extra shards to write.")
@click.option("-o", "--output", type=paths.DIRECTORY, required=True, metavar="DIR")
@click.option("--force", is_flag=True, help="Replace the older set of this name.")
@shared.encrypt
@input_files.allow_empty
@shared.codec_options
@shared.as_json
def encode(
    file: str,
    data: int,
    parity: int,
    output: Path,
    force: bool,
    encrypt: bool,
    allow_empty: bool,
    codec: str,
    width: int,
    options: dict[str, Option],
    as_json: bool,
) -> None:
    """Split a file or stdin ('-') into shards. No store is needed."""
    name = "stdin" if file == shared.STREAM else os.path.basename(file)
    choice = CodecChoice(codec, width, options)
    shape = LooseSet(data, parity)
    sets.count_shards(data, parity)  # Report a mistake before blocking on a pipe.
    password = as_password(new_password(is_first=True)) if encrypt else None
    with input_files.opened(file) as input_file, progress("encode", input_file.size) as advance:
        if input_file.is_empty_pipe and force and not allow_empty and older_files(output, name, ()):
            input_file.refuse_if_empty(f"the set in {output}")
        made = sets.encode(input_file.data, name, output, shape, choice, advance, force, password)
    if as_json:
        say_json(made)
        return
    ratio = f", {made.space / made.size:.3f} times the file" if made.size else ""
    say(f"Wrote {len(made.shards):,} shards to {output}: {size(made.space)}{ratio}.")
    say(f"Any {data:,} of them give it back: {made.proof}.")


@click.command()
@click.argument("places", nargs=-1, required=True, type=paths.PATH, metavar="SHARD_OR_DIR...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=paths.OUTPUT_OR_STREAM,
    metavar="FILE",
    help="- is stdout.",
)
@click.option("--key", help="Which object, if the shards are of several.")
@click.option("--version", metavar="ID", help="Which version, if not the newest.")
@allow_stale
@options.as_json
def decode(
    places: tuple[Path, ...], output: str, key: str | None, version: str | None, as_json: bool
) -> None:
    """Rebuild a file from the shards that `encode` wrote, or from a store's shard files."""
    if output == options.STREAM and as_json:
        raise click.UsageError("--json needs an output other than '-'")
    found = find_among(places, key, version, is_stale_allowed())
    contents = found.contents
    out = sys.stdout.buffer if output == options.STREAM else Path(output)
    with progress("decode", contents.size) as advance:
        write_out(found.pieces, contents, found.shards, out, advance)
    if as_json:
        facts = {"size": contents.size, "blake3": contents.blake3, "shards": found.shards}
        say_json({"key": found.key, "version": found.version, **facts})
