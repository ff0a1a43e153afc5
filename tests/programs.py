"""Programs that Python's packages do not bring."""

import os
import shutil
import sys
from pathlib import Path

import pytest

_PATH = os.pathsep.join([str(Path(sys.prefix, "programs", "bin")), os.environ["PATH"]])


def program(name):
    """Return where it is, or skip the test."""
    if not (found := shutil.which(name, path=_PATH)):
        pytest.skip(f"{name} is not installed: `make programs` installs it")
    return found
