"""Open the store for a command that needs its password."""

from pathlib import Path

import click

from fountainstore import Store

_ALLOW_STALE = "fountainstore.allow_stale"

allow_stale = click.option(
    "--allow-stale",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, value: context.meta.update({_ALLOW_STALE: value}),
    help="Read on when targets that are away may hold a newer version or a deletion.",
)


def is_stale_allowed() -> bool:
    return bool(click.get_current_context().meta.get(_ALLOW_STALE))


def unlocked(directory: Path, is_needed: object = True) -> Store:
    """Ask before a progress bar is in the way, or any input is taken."""
    store = Store(directory, allow_stale=is_stale_allowed())
    if is_needed:
        store.unlock()
    return store
