"""Our codecs and the peers behind one interface.

A coder takes stripes of `k` symbols of `size` bytes, and makes `m` more. Rebuilding loses the first
`m` source symbols, the most work there is. Only `encode` and `decode` are timed: the other methods
give each library its input in the form that it likes best.
"""

import ctypes
from pathlib import Path

import numpy as np
import pyeclib
import raptorq
import reed_solomon_leopard
import zfec
from pyeclib.ec_iface import ECDriver

from fountainstore import get_codec


def aligned(size):
    memory = np.zeros(size + 4096, np.uint8)
    return memory[-memory.ctypes.data % 4096 :][:size]


class Coder:
    name: str
    restores_all = True  # Whether decoding gives the whole stripe, or only what was lost.

    def __init__(self, k, m, size):
        self.k, self.m, self.size = k, m, size

    def prepare(self, stripe):
        """Turn a (k, size) array into what `encode` takes."""
        return [symbol.tobytes() for symbol in stripe]

    def pieces(self, result):
        """Turn a result into buffers, to check them."""
        return result


class Cyclone(Coder):
    name, restores_all = "cyclone", False

    def __init__(self, k, m, size):
        super().__init__(k, m, size)
        self.codec = get_codec(self.name, k)
        self.repair_ids, self.kept_ids = np.arange(k, k + m), np.arange(m, k + m)
        self.lost_ids, self.output = np.arange(m), aligned(m * size).reshape(m, size)

    def prepare(self, stripe):
        return stripe

    def encode(self, source):
        return self.codec.encode(source, self.repair_ids, self.output)

    def survivors(self, source, coded, room):
        return np.concatenate([source[self.m :], coded], out=room)

    def decode(self, symbols):
        return self.codec.reconstruct(symbols, self.kept_ids, self.lost_ids, self.output)

    def pieces(self, result):
        return [result]


class Cauchy(Cyclone):
    name = "cauchy"


class FirstCauchy(Cauchy):
    """As the first release allows, in a process that imports it."""

    restores_all = True

    def encode(self, source):
        return self.codec.encode(source, self.repair_ids)

    def decode(self, symbols):
        return self.codec.decode(symbols, self.kept_ids)


class IsaL(Coder):
    """The bare C call, with its tables, pointers and output made beforehand."""

    name, restores_all = "ISA-L", False
    functions = "ec_init_tables", "ec_encode_data"

    def __init__(self, k, m, size):
        super().__init__(k, m, size)
        [path] = Path(pyeclib.__file__).parent.with_name("pyeclib.libs").glob("libisal*")
        library = ctypes.CDLL(str(path))
        make_tables, self.multiply = (getattr(library, name) for name in self.functions)
        matrix, inverse = np.zeros((k + m, k), np.uint8), np.zeros((k, k), np.uint8)
        library.gf_gen_cauchy1_matrix(matrix.ctypes, k + m, k)
        assert library.gf_invert_matrix(matrix[m:].copy().ctypes, inverse.ctypes, k) == 0
        self.encoding, self.decoding = (ctypes.create_string_buffer(32 * k * m) for _ in "ed")
        make_tables(k, m, matrix[k:].ctypes, self.encoding)
        make_tables(k, m, inverse.ctypes, self.decoding)
        self.output = aligned(m * size).reshape(m, size)
        self.output_pointers = self.prepare(self.output)

    def prepare(self, stripe):
        first = stripe.ctypes.data
        return (ctypes.c_void_p * len(stripe))(*range(first, first + stripe.size, self.size))

    def encode(self, pointers):
        self.multiply(self.size, self.k, self.m, self.encoding, pointers, self.output_pointers)
        return self.output

    def survivors(self, source, coded, room):
        return self.prepare(np.concatenate([source[self.m :], coded], out=room))

    def decode(self, pointers):
        self.multiply(self.size, self.k, self.m, self.decoding, pointers, self.output_pointers)
        return self.output


class IsaLAvx2(IsaL):
    name = "ISA-L, AVX2"
    functions = "ec_init_tables_base", "ec_encode_data_avx2"


class PyECLib(Coder):
    name = "pyeclib"

    def __init__(self, k, m, size):
        super().__init__(k, m, size)
        driver = ECDriver(k=k, m=m, ec_type="isa_l_rs_cauchy")
        self.encode, self.decode = driver.encode, driver.decode

    def prepare(self, stripe):
        return stripe.tobytes()

    def survivors(self, source, coded, room):
        return coded[self.m :]

    def pieces(self, result):
        return [result] if isinstance(result, bytes) else result


class Leopard(Coder):
    name, restores_all = "leopard", False

    def encode(self, symbols):
        return reed_solomon_leopard.encode(symbols, self.m)

    def survivors(self, source, coded, room):
        return dict(enumerate(self.prepare(source[self.m :]), self.m)), dict(enumerate(coded))

    def decode(self, shards):
        return reed_solomon_leopard.decode(self.k, self.m, *shards)

    def pieces(self, result):
        return [result[i] for i in range(self.m)]


class RaptorQ(PyECLib):
    name = "raptorq"
    __init__ = Coder.__init__

    def encode(self, stripe):
        return raptorq.Encoder.with_defaults(stripe, self.size).get_encoded_packets(self.m)

    def decode(self, packets):
        decoder = raptorq.Decoder.with_defaults(self.k * self.size, self.size)
        for packet in packets:
            if result := decoder.decode(packet):
                return result
        raise AssertionError("raptorq needs more symbols than this pattern leaves")


class Zfec(Coder):
    name = "zfec"

    def __init__(self, k, m, size):
        super().__init__(k, m, size)
        self.encoder, self.decoder = zfec.Encoder(k, k + m), zfec.Decoder(k, k + m)
        self.repair_ids = tuple(range(k, k + m))
        self.kept_ids = (*self.repair_ids, *range(m, k))

    def encode(self, symbols):
        return self.encoder.encode(symbols, self.repair_ids)

    def survivors(self, source, coded, room):
        return [*coded, *self.prepare(source[self.m :])]

    def decode(self, symbols):
        return self.decoder.decode(symbols, self.kept_ids)
