"""A child that is forked while another thread holds a lock would wait for it for ever."""

import functools
import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

__all__ = ["cached_property", "lock_that_forks_wait_for"]


def lock_that_forks_wait_for() -> AbstractContextManager[bool]:
    lock = threading.RLock()
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )
    return lock


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """As from Python 3.12 on: with no lock, which all instances of a class would share."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()
