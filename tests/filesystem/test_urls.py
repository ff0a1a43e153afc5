"""The store named in the URL, with no `storage_options`."""

import dask.dataframe as dd
import duckdb
import fsspec
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from fountainstore import FountainstoreError, InvalidValue, Store
from helpers import keys

FRAME = pd.DataFrame({"n": [1, 2, 3, 4]})


@pytest.fixture
def url(pair):
    return lambda key: f"fountain://{key}::{pair.directory}"


def test_pandas_pyarrow_and_duckdb_find_the_store(pair, url):
    FRAME.to_parquet(url("t/a.parquet"))
    FRAME.to_csv(url("a.csv.gz"), index=False)
    assert pd.read_parquet(url("t/a.parquet")).equals(FRAME)
    assert pd.read_csv(url("a.csv.gz")).equals(FRAME) and pair.get("a.csv.gz")[:2] == b"\x1f\x8b"
    pq.write_table(pq.read_table(f"fsspec+{url('t/a.parquet')}"), f"fsspec+{url('t/b.parquet')}")
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.register_filesystem(fsspec.url_to_fs(url(""))[0])
        for name, total in [(url("t/a.parquet"), 10), (url("t/*.parquet"), 20)]:
            query = f"SELECT sum(n) FROM read_parquet('{name}')"
            assert database.execute(query).fetchall() == [(total,)]
    assert keys(pair) == ["a.csv.gz", "t/a.parquet", "t/b.parquet"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_dask_zarr_and_xarray_find_the_store(pair, url):
    dd.from_pandas(FRAME, 2).to_parquet(url("dask"))
    assert dd.read_parquet(url("dask"))["n"].sum().compute() == 10
    zarr.create_array(url("zarr"), shape=(2,), dtype="i8")[:] = 7
    assert zarr.open_array(url("zarr"), mode="r")[:].tolist() == [7, 7]
    xr.Dataset({"t": ("x", [1, 2])}).to_zarr(url("xarray"))
    assert int(xr.open_zarr(url("xarray"))["t"].sum()) == 3
    assert {key.partition("/")[0] for key in keys(pair)} == {"dask", "xarray", "zarr"}


def test_a_missing_or_wrong_store_is_named(fs, pair, url, tmp_path):
    other = Store.create(tmp_path / "other", [tmp_path / "1", tmp_path / "2"]).directory
    for name, options, message in [
        ("fountain://a", {}, "name the store, as in fountain://KEY::"),
        (f"fountain://a::{tmp_path}/none", {}, "none is not a store"),
        ("fountain://a::memory://store", {}, "is local"),
        (url("a"), {"store": other}, "the URL names the store"),
    ]:
        with pytest.raises(FountainstoreError, match=message):
            fsspec.open(name, "wb", **options)
    with pytest.raises(FountainstoreError, match="the URL names the store"):
        fs.pipe(f"fountain://a::{other}", b"")
    assert keys(pair) == []


def test_a_key_may_still_have_two_colons(fs, pair, url, monkeypatch):
    monkeypatch.chdir(pair.directory.parent)
    for name in ("fountain://A::B", "c::/d", "fountain://e::./store", url("f") + "/g"):
        fs.pipe(name, b"")
    assert keys(pair) == ["A::B", "c::/d", "e", "f/g"]


def test_a_mistyped_option_is_refused(pair):
    with pytest.raises(InvalidValue, match="no option 'att'"):
        fsspec.filesystem("fountain", store=str(pair.directory), att="1y")


@pytest.mark.parametrize("key", ["x::", "a::b::/store"])
def test_a_url_with_a_stray_separator_says_so(key):
    with pytest.raises(InvalidValue, match="a URL has one `::`"):
        fsspec.open(f"fountain://{key}")
