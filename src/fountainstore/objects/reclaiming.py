"""How a write gets room. gc lies above this package, so the store passes it in."""

from contextlib import AbstractContextManager
from typing import Protocol


class Reclaimer(Protocol):
    def before_write(self) -> None:
        """Free space if that is due and the disks are nearly full."""

    def if_full(self) -> AbstractContextManager[None]:
        """If the block raises `StoreFull`, free space, and say in the error how to free more."""
