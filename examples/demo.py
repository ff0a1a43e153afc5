"""Store a real file, destroy two of six targets, and get the same bytes back.

python examples/demo.py [FILE]
"""

import filecmp
import shutil
import sys
import tempfile
from pathlib import Path

import blake3

from fountainstore import FountainstoreError, Store


def demo(original: Path, scratch: Path) -> bool:
    print("Making a store on six directories. The first run also compiles the kernels.")
    store = Store.create(scratch / "store")
    info = store.put("demo", original)
    print(f"Stored {original}: {info.size:,} bytes. Any {info.parity} targets may be lost.")

    for target in store.targets()[:2]:
        shutil.rmtree(target.location)
        print(f"Deleted the target {target.location}.")

    store.get_file("demo", scratch / "copy")
    same = filecmp.cmp(original, scratch / "copy", shallow=False)
    print(f"Got it back from the other four: {'identical' if same else 'DIFFERENT'}.")
    return same


if __name__ == "__main__":
    # Without an argument, take a real file that is sure to be there: a compiled library.
    libraries = Path(blake3.__file__).parent.iterdir()
    file = Path(sys.argv[1]) if sys.argv[1:] else max(libraries, key=lambda p: p.stat().st_size)
    with tempfile.TemporaryDirectory() as directory:
        try:
            sys.exit(not demo(file.expanduser(), Path(directory)))
        except FountainstoreError as error:
            sys.exit(f"error: {error}")
