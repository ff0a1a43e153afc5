"""The steps of a restore that wait for one sync of all the files before them."""

import os
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

from fountainstore.local.staging import Stage, discard
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import Data
from fountainstore.system.threads import spawn
from fountainstore.trees.destination import Destination

FEWEST_FILES = 32  # To sync a whole file system for fewer could take longer than it saves.
_FILES_AT_ONCE, _BYTES_AT_ONCE = 500, 16 << 20

Step = Callable[[bool], None]  # It is told whether what was staged is durable.


class Backlog:
    """A file gets its name only once its bytes are durable, and a directory its time after that."""

    def __init__(self) -> None:
        self._stages: dict[int, Stage | None] = {}
        self._steps: list[Step] = []
        self._syncing: tuple[Future[None], list[Step]] | None = None
        self._staged: set[str] = set()
        self._files = self._bytes = 0
        self._has_failed = False

    def stage(
        self, directory: Destination, name: str, data: Data, status: FileStatus | None
    ) -> str | None:
        """Write a file under a temporary name, unless it is better written the usual way."""
        if directory.device not in self._stages:
            self._stages[directory.device] = Stage.at(directory.path)
        if not (stage := self._stages[directory.device]):
            return None
        try:
            replaced = None if directory.was_empty else os.lstat(f"{directory.path}/{name}")
        except OSError:
            replaced = None
        self._staged.add(path := stage.write(str(directory.path), data, status, replaced))
        self._files, self._bytes = self._files + 1, self._bytes + len(data)
        return path

    def covers(self, device: int) -> bool:
        """Say whether this file system will be synced as a whole."""
        return bool(self._stages.get(device))

    def publish(self, temporary: str, path: Path) -> bool:
        """Rename a staged file, and say whether it was still there."""
        try:
            os.replace(temporary, path)
        except FileNotFoundError:
            return False
        self._staged.remove(temporary)
        return True

    def drop(self, temporary: str) -> None:
        if temporary in self._staged:
            self._staged.remove(temporary)
            discard(temporary)

    def then(self, step: Step) -> None:
        """Take a step after all those before it."""
        if not (self._staged or self._steps or self._syncing):
            step(True)
            return
        self._steps.append(step)
        if self._files >= _FILES_AT_ONCE or self._bytes >= _BYTES_AT_ONCE:
            self._advance()

    def finish(self) -> None:
        """Take every step, and make the new names durable."""
        while self._steps or self._syncing:
            self._advance()
        self._sync(list(self._stages.values()))

    def close(self) -> None:
        for temporary in list(self._staged):
            self.drop(temporary)
        for stage in filter(None, self._stages.values()):
            stage.close()

    def _advance(self) -> None:
        before, self._syncing = self._syncing, None
        if self._steps:
            self._syncing = spawn(self._sync, list(self._stages.values())), self._steps
            self._steps, self._files, self._bytes = [], 0, 0
        if before:
            # A sync may report the failure of a later group's write, so none is trusted again.
            self._has_failed |= bool(before[0].exception())
            for step in before[1]:
                step(not self._has_failed)

    @staticmethod
    def _sync(stages: list[Stage | None]) -> None:
        for stage in filter(None, stages):
            stage.sync()
