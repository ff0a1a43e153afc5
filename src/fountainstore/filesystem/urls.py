"""The store in a URL, by fsspec's convention for chains: `fountain://KEY::DIRECTORY`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from fountainstore.errors import InvalidValue, printable
from fountainstore.store.store import Store

StoreOption = Store | str | os.PathLike[str] | None

_ONLY_A_DIRECTORY = ("/", "./", "../", "~", "file://", "local://")  # How such a name may begin.


def choose_store(option: StoreOption, in_url: str | None, protocol: str | None) -> Store | Path:
    """Return the store that the URL, the option or else the environment names."""
    if in_url and in_url.endswith(":") and not os.path.exists(in_url):
        raise InvalidValue(
            "a URL has one `::`, and the store's directory after it. For a key with `::` in it, "
            "call the file system's methods."
        )
    if protocol not in (None, *LocalFileSystem.protocol):
        raise InvalidValue(
            f"after `::` comes the store's directory, which is local, but this is "
            f"{printable(f'{protocol}://{in_url}')}. Write a relative path as ./NAME."
        )
    if not (store := option or in_url or os.environ.get("FOUNTAINSTORE_STORE")):
        raise InvalidValue(
            'name the store, as in fountain://KEY::/srv/store or storage_options={"store": PATH}'
        )
    directory = store.directory if isinstance(store, Store) else Path(store)
    if in_url and _resolved(in_url) != _resolved(directory):
        raise _another_store(in_url, directory)
    return store if isinstance(store, Store) else directory


def key_in(strip_protocol: Callable[[Any], Any], directory: Path, path: Any) -> Any:
    """Strip a path as fsspec does, and also of the store's name. Dask passes on whole URLs.

    What follows that name belongs to the key, since tools append to a URL as they do to a path.
    """
    if isinstance(path, list):
        return [key_in(strip_protocol, directory, each) for each in path]
    if isinstance(path, str) and path.startswith("fountain://") and "::" in path:
        url, _, named = path.rpartition("::")
        place, own = _resolved(named), _resolved(directory)
        if place == own and named:
            path = url
        elif named.startswith(_ONLY_A_DIRECTORY):  # Anything else may be a part of the key.
            if not place.is_relative_to(own):
                raise _another_store(named, directory)
            path = f"{url.removesuffix('/')}/{place.relative_to(own)}"
    return strip_protocol(path)


def _resolved(path: str | Path) -> Path:
    return Path(os.path.realpath(LocalFileSystem._strip_protocol(os.fspath(path))))


def _another_store(named: str, directory: Path) -> InvalidValue:
    return InvalidValue(
        f"the URL names the store {printable(named)}, but this file system is for "
        f"{printable(str(directory))}"
    )
