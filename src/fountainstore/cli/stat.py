"""fountainstore stat"""

import json
from pathlib import Path

import click

from fountainstore.cli import options, past, slips
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import say, say_json
from fountainstore.system.sizes import size


@click.command()
@click.argument("key")
@past.at
@allow_stale
@options.as_json
@click.pass_obj
def stat(directory: Path, key: str, when: str | None, as_json: bool) -> None:
    """Describe an object."""
    store = past.store_at(directory, when)
    with slips.guessing(store, key, "ls", key):
        info = store.stat(key)
    if as_json:
        say_json(info)
        return
    ratio = f", {info.space / info.size:.3f} times its size" if info.codec and info.size else ""
    facts = {
        "key": info.key,
        "kind": None if info.kind == "file" else info.kind,
        "size": f"{info.size:,} bytes",
        "written": f"{info.written.astimezone():%Y-%m-%d %H:%M:%S %Z}",
        "blake3": info.blake3,
        "version": info.version,
        "mode": None if info.mode is None else f"{info.mode:04o}",
        "codec": info.codec,
        "zstd": "yes" if info.compressed else "no",
        "shards": size(info.space) + ratio if info.codec else None,
        "parity": f"{info.parity} ({info.proof})",
        "folder": info.folder,
        "metadata": json.dumps(info.metadata, ensure_ascii=False) if info.metadata else None,
    }
    for name, value in facts.items():
        if value is not None:
            say(f"{name:8} {value}")
