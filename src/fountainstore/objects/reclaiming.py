"""How a write asks for room. gc lies above this package, so the store passes it in."""

from contextlib import AbstractContextManager
from typing import Protocol

from fountainstore.index.index import Index
from fountainstore.index.view import View


class Reclaimer(Protocol):
    def before_write(self) -> None:
        """Run gc if it is due and the disks are nearly full."""

    def after_small_put(self, index: Index, view: View) -> None:
        """Move the bytes that await a pack out of the index, if there are enough of them."""

    def if_full(self) -> AbstractContextManager[None]:
        """If the block raises `StoreFull`, run gc, and say in the error how to free more."""
