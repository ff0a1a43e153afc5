"""Spread objects over two disks and a bucket, and lose a disk.

    export AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=...
    python examples/disks_and_bucket.py 's3://BUCKET/PREFIX?region=REGION'

The prefix must be new. The example leaves one small file there, the target's marker.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from fountainstore import Store

with tempfile.TemporaryDirectory() as directory:
    scratch = Path(directory)
    # Downloads cost money, so the bucket is read only when the disks do not suffice.
    bucket = {"location": sys.argv[1], "read_last": True}
    store = Store.create(scratch / "store", [scratch / "a", scratch / "b", bucket], parity=1)
    data = os.urandom(5_000_000)
    store.put("report.bin", data)

    shutil.rmtree(scratch / "a")
    assert store.get("report.bin") == data
    print("Read it back from one disk and the bucket.")

    store.replace_target(scratch / "a", scratch / "c")
    print("Healthy again after replacing the disk:", store.scrub().healthy)
    store.delete("report.bin")
