"""Keep a table in a store, and read one column of it with a target gone.

Needs fsspec, pandas and pyarrow.
"""

import shutil
import tempfile

import pandas as pd

from fountainstore import Store

with tempfile.TemporaryDirectory() as directory:
    store = Store.create(directory)
    options = {"store": directory}

    table = pd.DataFrame({"day": range(100_000), "rain": [day % 7 for day in range(100_000)]})
    table.to_parquet("fountain://weather/2026.parquet", storage_options=options)

    shutil.rmtree(store.targets()[0].location)
    rain = pd.read_parquet(
        "fountain://weather/2026.parquet", columns=["rain"], storage_options=options
    )
    print("The column came back:", rain["rain"].equals(table["rain"]))
