"""The gateway frees expired versions by itself, and ends cleanly on any signal."""

import signal
from glob import glob

from gateway.serving import Bucket, Process, until
from helpers import make_store, noise, places


def test_an_idle_gateway_frees_expired_versions_and_a_hangup_ends_it_gently(tmp_path):
    store = make_store(tmp_path, 2, 1, keep="1s", codec="cauchy")
    with Process(store.directory) as gateway:
        (bucket := Bucket(gateway.client())).create_bucket()
        for seed in range(3):
            bucket.put("a", noise(9000, seed))
        until(lambda: len(glob(f"{places(store)[0]}/packs/*/*/*.shard")) == 1)
        assert bucket.get("a") == noise(9000, 2)
        gateway.process.send_signal(signal.SIGHUP)
        assert gateway.process.wait(30) == 0
