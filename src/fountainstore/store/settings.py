"""A store's settings: `fountainstore.toml`, and the copy of it in each target's marker."""

import codecs
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

import msgspec
import tomlkit
import tomlkit.exceptions
from msgspec import Meta

from fountainstore.codecs.protocol import Option
from fountainstore.errors import FountainstoreError, InvalidValue, suggest
from fountainstore.files import AtomicFile, naming, reason, write_whole
from fountainstore.shards.description import CodecChoice
from fountainstore.shards.records import MAX_RECORD_BYTES, Fields, Record

FILE_NAME = "fountainstore.toml"
MAX_TARGETS = 255
DEFAULT_TIMEOUT = 60.0
DEFAULT_CODEC = "cyclone"

Id = Annotated[str, Meta(pattern=r"^[0-9a-f]{16}\Z")]

_INTRODUCTION = """\
# The settings of a fountainstore. If this directory is lost, `fountainstore attach` rebuilds it.
# You may edit a target's location, weight and domain. Add and remove targets with
# `fountainstore target`, and raise the parity with `fountainstore repair --parity`.
"""


class Member(Fields, frozen=True):
    """A target. It is known by its id; the location is only where to look for it."""

    id: Id
    location: Annotated[str, Meta(min_length=1)]
    weight: Annotated[float, Meta(ge=1e-6, le=1e18)] = 1.0
    domain: str = ""
    read_last: bool = False
    leaving: bool = False  # It is being drained: still read, no longer written.

    @property
    def failure_domain(self) -> str:
        return f"named {self.domain}" if self.domain else self.id


class Settings(Fields, frozen=True):
    """Everything that a store knows beside its objects."""

    id: Id
    generation: Annotated[int, Meta(ge=1)]  # Rises whenever a command changes the settings.
    parity: Annotated[int, Meta(ge=0, lt=MAX_TARGETS)]
    codec: str
    width: int
    targets: Annotated[tuple[Member, ...], Meta(min_length=1, max_length=MAX_TARGETS + 1)]
    timeout: Annotated[float, Meta(gt=0, le=86400)] = DEFAULT_TIMEOUT
    options: dict[str, Option] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if len({member.id for member in self.targets}) < len(self.targets):
            raise ValueError("two targets have the same id")

    @property
    def choice(self) -> CodecChoice:
        return CodecChoice(self.codec, self.width, self.options)


class Marker(Record, frozen=True):
    """The file by which a target is known."""

    KIND: ClassVar[bytes] = b"mark"

    target: Id
    settings: Settings


def load_settings(directory: Path) -> Settings:
    """Read and check a store's settings."""
    path = directory / FILE_NAME
    fields = _trimmed(_parse(path).unwrap())
    try:
        _reject_unknown(fields, Settings)
        for member in targets if isinstance(targets := fields.get("targets"), list) else ():
            if isinstance(member, dict):
                _reject_unknown(member, Member)
                if "id" not in member:
                    raise ValueError("a target has no id. Add it with `fountainstore target add`.")
        return msgspec.convert(fields, Settings)
    except ValueError as error:
        raise InvalidValue(f"{path}: {str(error).replace('`$.', '`')}") from None


def save_settings(directory: Path, settings: Settings) -> None:
    """Write the settings, keeping the comments in the file."""
    path = directory / FILE_NAME
    document = _parse(path) if path.exists() else tomlkit.parse(_INTRODUCTION)
    fields = msgspec.to_builtins(settings)
    before = {table["id"].strip(): table for table in document.get("targets", ())}
    tables = tomlkit.aot()
    for member in fields["targets"]:
        table = before.get(member["id"])
        tables.append(_updated(table if table and table.is_table() else tomlkit.table(), member))
    text = tomlkit.dumps(_updated(document, {**fields, "targets": tables}))
    text = re.sub(r"\n{3,}", "\n\n", text).rstrip() + "\n"  # tomlkit adds a line at each save.
    with naming(f"{path} cannot be written"):
        write_whole(AtomicFile(path), text.encode())


def _updated(table: Any, fields: dict[str, Any]) -> Any:
    for name in [name for name in table if name not in fields]:
        del table[name]
    for name, value in fields.items():
        if name == "targets" or table.get(name) != value:
            table[name] = value
    return table


def _parse(path: Path) -> tomlkit.TOMLDocument:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_RECORD_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        raise FountainstoreError(
            f"{path.parent} is not a store: it has no {FILE_NAME}. Make one with "
            f"`fountainstore init`, or rebuild a lost one with `fountainstore attach`."
        ) from None
    except OSError as error:
        raise FountainstoreError(f"{path} cannot be read: {reason(error)}") from error
    try:
        return tomlkit.parse(data.decode(_encoding(data)).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidValue(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from None
    except (tomlkit.exceptions.TOMLKitError, RecursionError) as error:
        raise InvalidValue(f"{path}: {error}") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # TOML holds no NUL, so one among the first two bytes shows UTF-16 without a mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8-sig")


def _trimmed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _trimmed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_trimmed(item) for item in value]
    return value.strip() if isinstance(value, str) else value


def _reject_unknown(fields: dict[str, Any], kind: type[Fields]) -> None:
    for name in fields.keys() - kind.__struct_fields__:
        raise ValueError(f"unknown setting {name!r}. {suggest(name, kind.__struct_fields__)}")
