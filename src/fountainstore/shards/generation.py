"""Write lost or additional shards of an object version, from its other shards."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fountainstore.coding.ring.program import Symbols
from fountainstore.errors import FountainstoreError, NotEnoughSymbols
from fountainstore.shards.checksums import CHECKSUM_BYTES
from fountainstore.shards.description import Contents, Label, Run
from fountainstore.shards.stripe_reader import Recovered, StripeReader
from fountainstore.shards.stripes import StripeBatch
from fountainstore.shards.writer import ShardWriter, Sink, code_batch
from fountainstore.system.files import aborting
from fountainstore.system.threads import DEPTH, map_ahead


class ShardGenerator:
    """Copies whatever records are still good, and rebuilds and checks the rest."""

    def __init__(
        self, reader: StripeReader, label: Label, contents: Contents, read_all: bool = False
    ) -> None:
        """With `read_all` every shard is read, so that the faults of all are found."""
        self._reader, self._geometry = reader, reader.geometry
        # Symbol checksums have no key, so in an encrypted store a copied symbol could be forged.
        self._never_copies = bool(reader.geometry.keyring)
        self._read_all = read_all or self._never_copies
        self._label, self._contents = label, contents
        self._spare = 0

    def write_part(self, part: int, sinks: Sequence[Sink], timeout: float | None = None) -> None:
        """Write one part of each sink's shard. A sink that fails is left with its `error` set.

        A file is renamed into place only when complete. Until then the damaged shard that it
        replaces stays, and its good symbols are used.
        """
        geometry = self._geometry
        writer = ShardWriter(self._label, sinks, geometry.keyring, timeout)
        numbers = geometry.part_range(part)
        runs = [source.run for source in self._reader.sources] + writer.runs
        wants_large_reads = any(source.read_bytes for source in self._reader.sources)
        most = self._reader.batch_stripes if wants_large_reads else geometry.batch_stripes(runs)
        batches = self._reader.batches(numbers, most)
        with aborting(writer):
            for batch, records in map_ahead(partial(self._records, writer.runs), batches, DEPTH):
                if all(sink.error for sink in sinks):
                    break
                if batch.stripes[-1] < numbers[-1]:
                    writer.write(batch, records)
                else:
                    self._reader.close()  # SMB lets no file be replaced while it is open.
                    is_last = part == geometry.parts - 1
                    writer.finish(batch, records, self._contents if is_last else None)

    def _records(self, runs: list[Run], batch: StripeBatch) -> tuple[StripeBatch, list[Symbols]]:
        reader = self._reader
        sources = [source for source in reader.sources if self._read_all or source.run in runs]
        fetched = reader.fetch_all(batch, sources)
        intact = (each for each in fetched if each.good.all() and not each.source.suspect)
        records = {} if self._never_copies else {each.run: each.records for each in intact}
        if lacking := [run for run in runs if run not in records]:
            if self._read_all:
                recovered = reader.rebuild(batch, fetched, deep=self._never_copies)
            else:
                recovered = reader.recover(batch, held=[e for e in fetched if not e.source.suspect])
            generated = code_batch(self._geometry, batch, reader.require(recovered), lacking)
            self._check(recovered, lacking, generated)
            records.update(zip(lacking, generated, strict=True))
        return batch, [records[run] for run in runs]

    def _check(self, recovered: Recovered, runs: list[Run], generated: list[Symbols]) -> None:
        """Verify new symbols by decoding each stripe from them and as few old ones as possible."""
        batch, stripes, pool = recovered.batch, self._reader.require(recovered), recovered.pool
        codec = self._geometry.striping.coding.load()
        ids = np.array([i for run in runs for i in run.ids])
        if codec.systematic and ids.max() < codec.source_symbols:
            return  # These are plain copies of stripes that have just matched their digests.
        # The stripes of a systematic code were rebuilt in the pool, over its coded symbols.
        known = np.arange(codec.source_symbols) if codec.systematic else pool.ids
        is_old = ~np.isin(known, ids)
        for i, number in enumerate(batch.stripes):
            new = [records[i, :, :-CHECKSUM_BYTES] for records in generated]
            held = (stripes[i] if codec.systematic else pool.symbols[i]).reshape(len(known), -1)
            [old] = (is_old if codec.systematic else is_old & pool.good[i]).nonzero()
            source = None
            while source is None:
                used = old[: max(0, codec.source_symbols - len(ids)) + self._spare]
                symbols = np.concatenate([*new, held[used]])
                try:
                    source = codec.decode(symbols, np.concatenate([ids, known[used]]))
                except NotEnoughSymbols:
                    if len(used) == len(old):
                        raise
                    self._spare += 1 + self._spare // 2
            if not self._geometry.is_intact(number, source.reshape(-1)):
                raise FountainstoreError(
                    f"the symbols rebuilt for stripe {number} do not decode to it, so nothing was "
                    f"replaced. Suspect this machine's memory, or the codec."
                )
