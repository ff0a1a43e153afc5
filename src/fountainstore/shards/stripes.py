"""Where stripes and symbols lie in shard files, and the checksums that guard them.

A shard file is a label, then its run of symbols for each stripe, then the label again. Each
symbol is followed by its checksum. Each stripe ends in a digest of the rest of it.
If it is encrypted, that digest is a MAC.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from hmac import compare_digest

import numpy as np
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from fountainstore.coding.ring.program import Symbols
from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.crypto.primitives import Cipher
from fountainstore.shards.checksums import CHECKSUM_BYTES
from fountainstore.shards.description import STRIPE_DIGEST_BYTES, Run, Striping
from fountainstore.system.buffers import empty, fair_share
from fountainstore.system.threads import cached_property

_BATCH_BYTES = 8 << 20  # Waking a thread costs as much as coding 200 kB, so batches are large.
_LARGE_BYTES = 96 << 20  # More than any pack of small objects.


@dataclass(frozen=True)
class StripeBatch:
    """Consecutive stripes of one symbol size, within one part."""

    first: int
    count: int
    symbol_size: int

    @property
    def stripes(self) -> range:
        return range(self.first, self.first + self.count)

    def size(self, run: Run) -> int:
        """Return the bytes that these stripes take in a shard."""
        return self.count * run.count * (self.symbol_size + CHECKSUM_BYTES)


@dataclass(frozen=True)
class Geometry:
    """The stripes of one object version."""

    version: str
    striping: Striping
    stored_size: int
    keyring: Keyring = NO_KEYRING

    @cached_property
    def capacity(self) -> int:
        """The stored bytes in a whole stripe."""
        coding = self.striping.coding
        return coding.source_symbols * coding.symbol_size - self.striping.footer_bytes

    @cached_property
    def stripes(self) -> int:
        return max(1, -(-self.stored_size // self.capacity))

    @cached_property
    def parts(self) -> int:
        return self.part_of(self.stripes - 1) + 1

    @cached_property
    def last_batch(self) -> StripeBatch:
        """The last stripe. Its symbols are smaller but as many, so the layout's proof covers it."""
        coding, last = self.striping.coding, self.stripes - 1
        size = self.stored_size - last * self.capacity + self.striping.footer_bytes
        units = -(-size // (coding.source_symbols * coding.alignment))
        return StripeBatch(last, 1, units * coding.alignment)

    def part_of(self, stripe: int) -> int:
        return stripe // self.striping.part_stripes

    def part_range(self, part: int) -> range:
        each = self.striping.part_stripes
        return range(part * each, min((part + 1) * each, self.stripes))

    def offset(self, run: Run, stripe: int) -> int:
        """Return where a stripe's symbols begin in their file."""
        before, symbol_size = stripe % self.striping.part_stripes, self.striping.coding.symbol_size
        return self.striping.label_size + StripeBatch(0, before, symbol_size).size(run)

    def file_size(self, run: Run, part: int) -> int:
        last, symbol_size = self.part_range(part)[-1], self.striping.coding.symbol_size
        batch = self.last_batch if last == self.stripes - 1 else StripeBatch(last, 1, symbol_size)
        return self.offset(run, last) + batch.size(run) + self.striping.label_size

    def shard_size(self, run: Run) -> int:
        """Return the bytes in all the files of a shard."""
        last = self.parts - 1
        return (last * self.file_size(run, 0) if last else 0) + self.file_size(run, last)

    def batch_stripes(self, runs: list[Run]) -> int:
        """Return how many stripes to handle at once: more for large objects, or many shards."""
        least = _BATCH_BYTES * (2 if self.stored_size >= _LARGE_BYTES else 1)
        budget = fair_share(min(max(least, len(runs) << 16), 2 * _BATCH_BYTES))
        symbols = max(sum(run.count for run in runs), self.striping.coding.source_symbols)
        return max(1, budget // (symbols * self.striping.coding.symbol_size))

    def batches(self, stripes: range, most: int) -> Iterator[StripeBatch]:
        """Cut a range of stripes into batches."""
        first, last = stripes.start, self.stripes - 1
        while first < min(stripes.stop, last):
            end = min(first + most, stripes.stop, last, self.part_range(self.part_of(first)).stop)
            yield StripeBatch(first, end - first, self.striping.coding.symbol_size)
            first = end
        if last in stripes:
            yield self.last_batch

    @cached_property
    def salt(self) -> int:
        return xxh3_64_intdigest(self.version.encode())

    def sealed(self, batch: StripeBatch, stripes: Symbols) -> Symbols:
        """Encrypt flat stripes if need be, and write their digests. Each has room for a footer."""
        sealed = empty(*stripes.shape) if self.keyring else stripes
        for number, plain, stripe in zip(batch.stripes, stripes, sealed, strict=True):
            if self.keyring:
                body = plain[: -self.striping.footer_bytes].data
                self._cipher.encrypt_into(str(number), body, stripe[:-STRIPE_DIGEST_BYTES].data)
            stripe[-STRIPE_DIGEST_BYTES:] = np.frombuffer(self._digest(number, stripe), np.uint8)
        return sealed

    def opened(self, number: int, stripe: Symbols) -> Symbols:
        """Return the stored bytes of a flat stripe. Decrypting checks it, or raises `Damaged`."""
        body = stripe[:-STRIPE_DIGEST_BYTES]
        return np.asarray(self._cipher.decrypt(str(number), body.data)) if self.keyring else body

    def is_intact(self, number: int, stripe: Symbols) -> bool:
        return compare_digest(self._digest(number, stripe), stripe[-STRIPE_DIGEST_BYTES:].tobytes())

    def _digest(self, number: int, stripe: Symbols) -> bytes:
        body = stripe[:-STRIPE_DIGEST_BYTES].data
        if self.keyring:
            return self.keyring.mac(f"stripe {self.version} {number}", body)
        return xxh3_128_digest(body, self.salt ^ number)

    @cached_property
    def _cipher(self) -> Cipher:
        return self.keyring.cipher(f"blob {self.version}", self.striping.key)
