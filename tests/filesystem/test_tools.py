"""The tools that people use through fsspec, at their default settings."""

import duckdb
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from pyarrow.fs import FSSpecHandler, PyFileSystem

from helpers import keys, make_store

pytestmark = [pytest.mark.formats("plain", "encrypted"), pytest.mark.slow]

TABLE = pa.table({"n": range(12), "part": [f"p{n % 3}" for n in range(12)]})


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 2, 1)


@pytest.fixture
def fs(store):
    return fsspec.filesystem("fountain", store=store.directory)


def test_duckdb_writes_overwrites_and_reads_files_and_partitions(fs, store):
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.register_filesystem(fs)
    copy = "COPY (SELECT n, n % 2 AS a FROM range({}) AS t(n)) TO 'fountain://{}' ({})"
    for rows, how, total in [(6, "", 6), (4, ", OVERWRITE", 4), (3, ", APPEND", 7)]:
        database.execute(copy.format(rows, "table", f"FORMAT parquet, PARTITION_BY (a){how}"))
        database.execute(copy.format(rows, "one[1].csv", "FORMAT csv"))
        count = "SELECT count(*) FROM 'fountain://table/*/*.parquet'"
        assert database.execute(count).fetchall() == [(total,)]
        assert store.get("one[1].csv").count(b"\n") == 1 + rows
    assert [key for key in keys(store) if "table" not in key] == ["one[1].csv"]


def test_pyarrow_writes_replaces_moves_and_reads_a_dataset(fs, store):
    options = {"partitioning": ["part"], "partitioning_flavor": "hive", "filesystem": fs}
    ds.write_dataset(TABLE, "data", format="parquet", **options)
    with pytest.raises(pa.ArrowInvalid, match="not empty"):
        ds.write_dataset(TABLE, "data", format="parquet", **options)
    ds.write_dataset(
        TABLE[:1], "data", format="parquet", existing_data_behavior="delete_matching", **options
    )
    arrow = PyFileSystem(FSSpecHandler(fs))
    arrow.move("data", "moved")
    found = ds.dataset("moved", partitioning="hive", filesystem=fs).to_table()
    assert sorted(found["n"].to_pylist()) == [0, 1, 2, 4, 5, 7, 8, 10, 11]
    arrow.delete_dir_contents("moved")
    assert keys(store) == [] and not fs.exists("data")


def test_a_table_that_pyarrow_finishes_in_a_file_that_nobody_closes_is_stored(fs):
    pq.write_table(TABLE, fs.open("t.parquet", "wb"))
    assert pq.read_table("t.parquet", filesystem=fs) == TABLE


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (20,)}])
def test_zarr_writes_replaces_and_shrinks_an_array(store, layout):
    where = {"store": "fountain://g/a", "storage_options": {"store": str(store.directory)}}
    for size in (60, 40):
        array = zarr.create_array(
            **where, shape=(size,), chunks=(10,), dtype="i8", overwrite=True, **layout
        )
        array[:] = np.arange(1, size + 1)
    array[:20] = 0
    array.resize((30,))
    assert zarr.open_array(**where, mode="r")[15:].tolist() == [0] * 5 + list(range(21, 31))
    assert array.nchunks_initialized <= 2


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_xarray_and_open_files_work_on_dask_workers_with_another_directory(
    store, monkeypatch, tmp_path
):
    data = xr.Dataset({"t": (("x", "y"), np.arange(400.0).reshape(20, 20))}).chunk(10)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        monkeypatch.chdir(tmp_path)
        options = {"storage_options": {"store": "store"}}
        data.to_zarr("fountain://weather", **options)
        data.to_zarr("fountain://weather", append_dim="x", **options)
        back = xr.open_zarr("fountain://weather", **options)
        assert float(back["t"].sum()) == 2 * sum(range(400))
        store.put("lines", b"one\ntwo\n")
        with fsspec.open("fountain://lines", store="store") as file:
            file.readline()
            assert client.submit(lambda sent: sent.read(), file).result() == b"two\n"


def test_duckdbs_threads_get_the_right_sum_from_one_open_file(fs):
    rows = 400_000
    layout = {"compression": "none", "use_dictionary": False, "row_group_size": 20_000}
    pq.write_table(pa.table({"n": np.arange(rows)}), "t.parquet", filesystem=fs, **layout)
    for _ in range(5):
        with duckdb.connect(
            config={"threads": 4, "autoinstall_known_extensions": False}
        ) as database:
            database.register_filesystem(fs)
            found = database.execute("SELECT sum(n) FROM 'fountain://t.parquet'").fetchall()
            assert found == [(sum(range(rows)),)]
