"""Find codecs by name. A codec is imported on first use, and a name is never reassigned."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from fountainstore.codecs.protocol import DEFAULT_WIDTH, Codec, Option
from fountainstore.errors import InvalidType, InvalidValue, Unsupported, raise_if_exhausted, suggest
from fountainstore.system.threads import lock_that_forks_wait_for

GROUP = "fountainstore.codecs"
NAME = re.compile(r"[A-Za-z0-9][\w.+-]{0,63}", re.ASCII)
COMMON_ARGUMENTS = ("source_symbols", "width", "seed")

Factory = Callable[..., Codec]


@dataclass(frozen=True)
class _Provider:
    package: str
    load: Callable[[], Factory]


_providers: dict[str, list[_Provider]] = {}
_lock = lock_that_forks_wait_for()
_signature = lru_cache(maxsize=64)(inspect.signature)


def _read_entry_points() -> None:
    """Add the codecs that installed packages declare, including newly installed ones."""
    import entrypoints

    for entry in entrypoints.get_group_all(GROUP):
        package = entry.distro.name if entry.distro else entry.module_name
        provider = _Provider(package.replace("_", "-"), entry.load)
        others = _providers.setdefault(entry.name, [])
        if all(other.package != provider.package for other in others):
            others.append(provider)


def list_codecs() -> list[str]:
    """Return the names of the installed and the registered codecs, importing none of them."""
    with _lock:
        _read_entry_points()
        return sorted(_providers)


def register_codec(name: str, factory: Factory) -> None:
    """Make a `Codec` subclass known under a new name, in this process."""
    _check_name(name)
    if not callable(factory):
        raise InvalidType(f"the codec {name!r} must be a Codec subclass, not {factory!r}")
    with _lock:
        if name in list_codecs():
            raise InvalidValue(f"the codec name {name!r} is taken by {_providers[name][0].package}")
        package = getattr(factory, "__module__", name).partition(".")[0]
        _providers[name] = [_Provider(package, lambda: factory)]


def package_of(name: str) -> str:
    """Return the package that supplies a codec, as a name that may be stored."""
    _check_name(name)
    package = _provider(name).package
    return package if NAME.fullmatch(package) else name  # As for a class in `__main__`.


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        rule = "use up to 64 letters, digits and . _ + -"
        raise InvalidValue(f"{name!r} cannot name a codec: {rule}")


def _provider(name: str) -> _Provider:
    if not isinstance(name, str):
        raise InvalidType(f"a codec's name must be text, not {name!r}")
    with _lock:
        if name not in _providers and name not in (names := list_codecs()):
            raise Unsupported(f"no codec named {name!r} is installed. {suggest(name, names)}")
        provider, *others = _providers[name]
    if others:
        packages = " and ".join(sorted(each.package for each in (provider, *others)))
        raise Unsupported(f"the packages {packages} each supply the codec {name!r}. Uninstall one.")
    return provider


def load_codec(name: str) -> Factory:
    """Import a codec's class."""
    provider = _provider(name)
    try:
        factory = provider.load()
        _signature(factory).bind_partial(source_symbols=1, width=DEFAULT_WIDTH, seed=0)
        return factory
    except (Exception, SystemExit) as error:  # A plugin's import can raise anything.
        raise_if_exhausted(error)
        raise Unsupported(
            f"the codec {name!r} failed to load from the package {provider.package} "
            f"({type(error).__name__}: {error}). Reinstall or upgrade that package."
        ) from error


def get_codec(
    name: str, /, source_symbols: int, width: int = DEFAULT_WIDTH, seed: int = 0, **options: Option
) -> Codec:
    """Return the named codec for `source_symbols` symbols of `width` bit planes.

    >>> get_codec("cyclone", source_symbols=250).can_decode(range(100, 350))
    True
    """
    return make_codec(name, source_symbols, width, seed, options)


def make_codec(
    name: str,
    source_symbols: int,
    width: int,
    seed: int,
    options: Mapping[str, Option],
    format_version: int | None = None,
) -> Codec:
    """Return the codec in `format_version` if it lists that as an older one, else in its newest."""
    factory = load_codec(name)
    if (known := _options_of(factory)) is not None and (unknown := options.keys() - known):
        hint = suggest(min(unknown), known) if known else "It takes none."
        raise InvalidValue(f"{name} has no option {min(unknown)!r}. {hint}")
    arguments = dict(source_symbols=source_symbols, width=width, seed=seed, **options)
    older = getattr(factory, "older_format_versions", ())
    if isinstance(factory, type) and format_version in older:
        # Set before `__init__`, which may then depend on it without having to pass it along.
        codec: Any = object.__new__(factory)
        codec.format_version = format_version
        codec.__init__(**arguments)
    else:
        codec = factory(**arguments)
    if not isinstance(codec, Codec):
        raise Unsupported(
            f"the codec {name!r} of the package {package_of(name)} is not a subclass of "
            f"fountainstore.plugin.Codec"
        )
    return codec


@dataclass(frozen=True)
class CodecInfo:
    """What `fountainstore codecs` shows of a codec."""

    name: str
    package: str
    summary: str
    options: list[str]
    error: str | None = None


def describe_codec(name: str) -> CodecInfo:
    """Load a listed codec and describe it, or say why it cannot be used."""
    package = ", ".join(sorted(provider.package for provider in _providers[name]))
    try:
        factory = load_codec(name)
    except Unsupported as error:
        return CodecInfo(name, package, "", [], str(error))
    summary = (inspect.getdoc(factory) or "").partition("\n")[0]
    return CodecInfo(name, package, summary, _options_of(factory) or [])


def _options_of(factory: Factory) -> list[str] | None:
    """Return the names of a codec's options, or None if it takes `**options`."""
    parameters = _signature(factory).parameters.values()
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters if parameter.name not in COMMON_ARGUMENTS]
