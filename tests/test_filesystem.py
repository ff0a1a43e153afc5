import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.tests import abstract

from fountainstore import Store, Unavailable
from helpers import counting_reads, destroy, places


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, tmp_path_factory):
        directory = tmp_path_factory.mktemp("fs")
        Store.create(directory, [directory / "a", directory / "b"])
        return fsspec.filesystem("fountain", store=directory)

    @pytest.fixture
    def fs_path(self):
        return "top"

    @pytest.fixture
    def supports_empty_directories(self):
        return False


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


def test_pandas_reads_one_column_with_a_target_missing(store, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).random((400_000, 16))).rename(columns=str)
    options = {"storage_options": {"store": store.directory}}
    frame.to_parquet("fountain://tables/t.parquet", **options)
    destroy(places(store)[0])
    with counting_reads(monkeypatch) as reads:
        column = pd.read_parquet("fountain://tables/t.parquet", columns=["7"], **options)
    assert column.equals(frame[["7"]])
    assert 0 < sum(reads) < store.stat("tables/t.parquet").size / 4


@pytest.mark.parametrize("mode", ["wb", "w"])
def test_a_write_that_fails_stores_nothing(store, mode):
    store.put("a", b"old")
    with pytest.raises(KeyError), fsspec.open("fountain://a", mode, store=store) as file:
        file.write(b"half" if mode == "wb" else "half")
        raise KeyError
    assert store.get("a") == b"old"


def test_ranges_moves_and_outages(store):
    fs = fsspec.filesystem("fountain", store=store)
    fs.pipe("d/a", b"0123456789")
    assert [fs.cat_file("d/a", *span) for span in [(2, 4), (-3,), (0, -8)]] == [
        b"23",
        b"789",
        b"01",
    ]
    fs.mv("d", "e", recursive=True)
    assert fs.find("") == ["e/a"]
    destroy(*places(store)[:3])
    with pytest.raises(Unavailable):
        fs.exists("d/a")
