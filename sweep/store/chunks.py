"""A chunk's bytes: Blosc lz4 with shuffle, then a CRC-32C, exactly as zarr's own codecs write them.

Tasks encode their chunks here rather than through zarr arrays, which saves opening each array and two copies a chunk.
"""

from collections.abc import Mapping

import google_crc32c
import numpy as np
from numcodecs import blosc

from sweep.store.layout import Layout
from sweep.store.location import Location

CODEC = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}


def encode(values: np.ndarray) -> tuple[bytes, bytes]:
    """The compressed values and their checksum, apart, since joining them would copy the chunk."""
    packed = blosc.compress(np.ascontiguousarray(values), b"lz4", CODEC["clevel"], blosc.SHUFFLE)
    return packed, google_crc32c.value(packed).to_bytes(4, "little")


def is_intact(data: bytes | None) -> bool:
    # Four zero bytes are the valid checksum of nothing, and what a power cut can leave behind.
    return data is not None and len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def write_block(location: Location, layout: Layout, block: int, results: Mapping[str, np.ndarray]) -> None:
    for name, variable in layout.variables.items():
        values, shape = results[name].astype(variable.dtype, copy=False), layout.chunk_shape(name)
        if values.shape != shape:  # zarr keeps chunks at the edge whole
            padding = [(0, side - size) for side, size in zip(shape, values.shape, strict=True)]
            values = np.pad(values, padding, constant_values=variable.fill)
        location.write(layout.chunk_key(name, block), *encode(values))


def unpacked(data: bytes) -> bytes:
    return bytes(blosc.decompress(data[:-4]))


def decode(data: bytes, layout: Layout, name: str, block: int) -> np.ndarray:
    values = np.frombuffer(unpacked(data), layout.variables[name].dtype).reshape(layout.chunk_shape(name))
    return np.asarray(values[tuple(slice(0, part.stop - part.start) for part in layout.box(block))])
