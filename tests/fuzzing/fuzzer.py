"""What every fuzzer does alike. Each outcome must be one of our errors, or the right bytes."""

import io
import random
import shutil
from collections import Counter
from contextlib import ExitStack, suppress
from unittest.mock import patch

from fountainstore import FountainstoreError
from helpers import MIB


class Enough(Exception):
    """Salvage writes as many bytes as a record claims."""


class Capped(io.BytesIO):
    def write(self, data):
        if self.tell() > 4 * MIB:
            raise Enough
        return super().write(data)


def is_vast(store, info):
    """Return True for an object whose extents agree that it is huge, as a sparse file's may."""
    with suppress(FountainstoreError):
        return info.size > 64 * MIB and bool(store.get(info.key, info.size - 1))
    return False


class Fuzzer(ExitStack):
    """It makes something intact, and each round then spoils a copy. Use it as a context."""

    def __init__(self, root):
        super().__init__()
        self.intact, self.work, self.outcomes = root / "sound", root / "work", Counter()
        self.enter_context(patch("os.fsync", lambda _: None))  # It would take most of the time.

    def round(self, seed):
        self.notes = []
        try:
            self.spoil(random.Random(seed))
        except Exception as error:
            error.add_note(f"Seed {seed}: {self.notes!r:.800}")
            raise

    def take_a_copy(self, of):
        shutil.rmtree(self.work, ignore_errors=True)
        shutil.copytree(of, self.work, symlinks=True)

    def attempt(self, call, *arguments, **options):
        """Return the call's result, or None for one of our errors."""
        try:
            result = call(*arguments, **options)
        except (FountainstoreError, Enough) as error:
            self.outcomes[type(error).__name__] += 1
            return None
        self.outcomes["returned"] += 1
        return result
