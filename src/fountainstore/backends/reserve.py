"""A file that reserves space on each disk, deleted when a full disk must take one more write."""

import errno
from collections.abc import Callable, Sequence

from fountainstore.backends.protocol import INDEX, Target

RESERVE = f"{INDEX}reserve"


def spending_reserve(target: Target, write: Callable[[], None], spare: Sequence[str] = ()) -> None:
    """Write, and if the disk is full, delete its reserve and any `spare` files, and write again."""
    try:
        write()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        target.delete([RESERVE, *spare])
        write()
