"""Open a store for a command that needs its password."""

from pathlib import Path

from fountainstore import Store


def unlocked(directory: Path, is_needed: object = True) -> Store:
    """Ask before a progress bar is in the way, or any input is taken."""
    store = Store(directory)
    if is_needed:
        store.unlock()
    return store
