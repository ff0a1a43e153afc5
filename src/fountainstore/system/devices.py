"""Find the physical disk under a path, so that two partitions of it are not taken for two disks."""

import os
import re
from contextlib import suppress
from pathlib import Path

_BLOCK_DEVICES = Path("/sys/dev/block")
_MOUNTS = Path("/proc/self/mounts")


def device_of(path: str) -> str:
    """Name the disk that holds a path, which need not exist yet. The name lasts until a reboot.

    Linux tells which disks lie under a partition or a logical volume. Elsewhere, and for network
    mounts, each file system counts as one device.
    """
    real = Path(os.path.realpath(path))
    nearest = next(place for place in (real, *real.parents) if os.path.exists(place))
    number = os.stat(nearest).st_dev
    with suppress(OSError):
        source, kind = _mount_of(nearest)
        if kind == "zfs":  # Each dataset of a pool has a number of its own.
            return f"zfs {source.partition('/')[0]}"
        if kind in ("btrfs", "fuseblk"):  # So has each subvolume.
            number = os.stat(source).st_rdev
        block = _BLOCK_DEVICES / f"{os.major(number)}:{os.minor(number)}"
        return " ".join(sorted(_disks_under(block.resolve(strict=True))))
    return str(number)


def _mount_of(path: Path) -> tuple[str, str]:
    """Return the source and the type of the file system that a real path is on."""
    mounts = {}
    for line in _MOUNTS.read_bytes().splitlines():
        source, place, kind = map(unescape_mount_field, line.split(b" ")[:3])
        mounts[place] = source, kind
    places = (str(place) for place in (path, *path.parents))
    return next((mounts[place] for place in places if place in mounts), ("", ""))


def unescape_mount_field(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))


def _disks_under(block: Path) -> set[str]:
    if (block / "partition").exists():
        return _disks_under(block.parent)
    lower = [_disks_under(each.resolve()) for each in block.glob("slaves/*")]
    return set().union(*lower) or {block.name}
