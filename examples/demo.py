"""Take a real tree through two dead disks and a mistaken delete.

python examples/demo.py [DIRECTORY or FILE]
"""

import filecmp
import shutil
import sys
import sysconfig
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from fountainstore import FountainstoreError, Store


def demo(tree: Path, scratch: Path) -> bool:
    print("Making a store on six directories. The first run also compiles the kernels.")
    store = Store.create(scratch / "store")
    stored = store.sync(tree, "demo")
    print(f"Stored {tree}: {stored.added:,} files, {stored.size:,} bytes.")

    dead = store.targets()[:2]
    for target in dead:
        shutil.rmtree(target.location)
        print(f"Destroyed the target {target.location}.")
    survives = is_whole(store, tree, scratch / "from four", "from the other four")
    for target in dead:
        store.replace_target(target.id, target.location)
    print("Rebuilt both targets.")

    before = datetime.now(UTC)
    print(f"Deleted {store.delete_tree('demo').objects:,} files by mistake.")
    store.revert("demo", before, recursive=True)
    return is_whole(store, tree, scratch / "undone", "after a revert") and survives


def is_whole(store: Store, tree: Path, copy: Path, how: str) -> bool:
    store.get_tree("demo", copy)
    names = [path.relative_to(tree) for path in tree.rglob("*") if path.is_file()]
    files = [name for name in names if not (tree / name).is_symlink()]
    same, _, _ = filecmp.cmpfiles(tree, copy, files, shallow=False)
    print(f"Got them back {how}: {'identical' if same == files else 'DIFFERENT'}.")
    return same == files


if __name__ == "__main__":
    # Without an argument, take a real tree that is sure to be there: a part of Python's library.
    source = Path(sys.argv[1] if sys.argv[1:] else Path(sysconfig.get_path("stdlib"), "encodings"))
    with tempfile.TemporaryDirectory() as directory:
        source, scratch = source.expanduser(), Path(directory)
        if source.is_file():
            (scratch / "tree").mkdir()
            source = Path(shutil.copy(source, scratch / "tree")).parent
        try:
            sys.exit(not demo(source, scratch))
        except FountainstoreError as error:
            sys.exit(f"error: {error}")
