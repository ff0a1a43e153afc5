"""fountainstore init"""

import os
from pathlib import Path
from typing import Any

import click

from fountainstore import Store
from fountainstore.cli import options, past, paths
from fountainstore.cli.capacity import spelt, what_weights_would_add
from fountainstore.cli.options import parse_weight
from fountainstore.cli.output import complain, counted, say, say_json, size
from fountainstore.codecs.protocol import Option
from fountainstore.fleet.founding import require_no_store
from fountainstore.fleet.settings import NEWEST_FORMAT
from fountainstore.fleet.weights import AUTO
from fountainstore.local.passwords import new_password
from fountainstore.shards.description import CodecChoice


@click.command()
@click.argument("targets", nargs=-1, type=paths.TARGET, metavar="[TARGET]...")
@click.option("--parity", type=int, help="How many targets may be lost.  [default: 2]")
@click.option(
    "--weights",
    metavar="W,W,...|auto",
    help="Each target's size, in any one unit.  [default: auto, for separate disks]",
)
@click.option("--domains", metavar="D,D,...", help="Targets with one name count as one loss.")
@click.option(
    "--format",
    type=click.IntRange(1, NEWEST_FORMAT),
    default=NEWEST_FORMAT,
    show_default=True,
    help="1 makes a store that fountainstore 0.1 can share.",
)
@click.option(
    "--keep",
    type=past.SPAN,
    default="0",
    show_default=True,
    help="How long overwritten and deleted versions stay, such as 30d.",
)
@options.encrypt
@options.codec_options
@options.as_json
@click.pass_obj
def init(
    directory: Path,
    targets: tuple[str, ...],
    parity: int | None,
    weights: str | None,
    domains: str | None,
    format: int,
    keep: str,
    encrypt: bool,
    codec: str,
    width: int,
    options: dict[str, Option],
    as_json: bool,
) -> None:
    """Make a store on these directories and buckets, or on six directories inside its own."""
    specs: list[dict[str, Any]] = [{"location": target} for target in targets]
    if weights and weights.strip().lower() == AUTO:
        weights = ",".join([AUTO] * len(targets)) or None  # The embedded ones are all alike.
    for name, kind, text in (("weight", parse_weight, weights), ("domain", str, domains)):
        values = [] if text is None else text.split(",")
        if values and len(values) != len(targets):
            raise click.UsageError(f"--{name}s needs one value for each of the targets given")
        for spec, value in zip(specs, values, strict=False):
            spec[name] = kind(value.strip())
    if len(targets) == 1:
        raise click.UsageError("give two targets or more, or none. -s names the store itself.")
    CodecChoice(codec, width, options).codec(1, 0)  # An option called parity would clash below.
    for name in options.keys() & {"format", "keep", "password"}:
        raise click.UsageError(f"{name} is the store's. Give this codec's in fountainstore.toml.")
    require_no_store(directory.expanduser().absolute())  # Before anybody types a password.
    store = Store.create(
        directory,
        specs or None,
        parity,
        codec=codec,
        width=width,
        format=format,
        keep=keep,
        password=new_password(is_first=True) if encrypt else None,
        **options,
    )
    status = store.status()
    sharing = _sharing_a_device([target.location for target in status.targets])
    advice = None if weights else what_weights_would_add(store)
    if as_json:
        if advice:
            complain(f"warning: {advice}")
        facts = {
            name: getattr(status, name) for name in ("parity", "proof", "space_factor", "targets")
        }
        say_json({"store": store.directory, **facts, "sharing_a_device": sharing})
        return
    say(f"Made the store {store.directory} on {counted(len(status.targets), 'target')}.")
    unit = "failure domain" if domains else "target"
    say(f"It survives the loss of {counted(status.parity, unit)}: {status.proof}.")
    say(f"With {codec}, an object takes {status.space_factor:.3f} times its size, before zstd.")
    if encrypt:
        say("It is encrypted. Without its password, nobody can get the data back.")
    if status.keep:
        say(f"Old versions are kept for {keep}. `fountainstore gc` then frees them.")
    chosen = [target.weight for target in status.targets]
    if len(set(chosen)) > 1 and status.usable_capacity:
        say(f"With the weights {spelt(chosen)} it holds {size(status.usable_capacity)}.")
    if advice:
        say(f"Note: {advice}")
    for group in sharing:
        say(
            f"Note: {', '.join(group)} share one device. That protects against bad sectors, "
            f"bit rot and deleted files or directories. It does not protect against the loss of "
            f"the device, which would take {len(group)} targets at once. For that, give each "
            f"target a disk of its own."
        )


def _sharing_a_device(locations: list[str]) -> list[list[str]]:
    groups: dict[int, list[str]] = {}
    for location in filter(os.path.isdir, locations):
        groups.setdefault(os.stat(location).st_dev, []).append(location)
    return [group for group in groups.values() if len(group) > 1]
