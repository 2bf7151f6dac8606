"""One-dimensional zarr (version 3) arrays, chunk by chunk.

The chunks go through numcodecs here, and not through ``zarr.Array``, which reads a missing chunk
as zeros and cannot decode straight into the result. zarr itself reads all that is written here.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from dask_opt.storage.matrix._folder import Folder

METADATA = "zarr.json"
TEXT = "string"
#: Shuffled LZ4 decodes at gigabytes a second, which matters more here than the last byte.
_LEVEL = 5


class DamagedStoreError(Exception):
    """A part of a store is missing or corrupt."""


def write_group(folder: Folder, attributes: Mapping[str, Any]) -> None:
    node = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    folder.put(METADATA, json.dumps(node, indent=1, allow_nan=False).encode())


@dataclass(frozen=True)
class ZarrArray:
    """An array of `length` items of `dtype` (a NumPy name, or `TEXT`), `chunk` to a file."""

    folder: Folder
    dtype: str
    length: int
    chunk: int

    @property
    def chunks(self) -> int:
        return -(-self.length // self.chunk)

    def write_metadata(self) -> None:
        text = self.dtype == TEXT
        compressor = {
            "cname": "lz4",
            "clevel": _LEVEL,
            "shuffle": "shuffle",
            "typesize": 1 if text else self._type.itemsize,
            "blocksize": 0,
        }
        node = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.length],
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [self.chunk]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "" if text else self._type.type(0).item(),
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}}
                if text
                else {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": compressor},
                {"name": "crc32c"},
            ],
            "attributes": {
                "encoding-type": "string-array" if text else "array",
                "encoding-version": "0.2.0",
            },
        }
        self.folder.put(METADATA, json.dumps(node).encode())
        self.folder.sync()

    def write(self, start: int, values: NDArray[Any]) -> None:
        """Write whole chunks from `start` on, which is the start of one."""
        from numcodecs import VLenUTF8, blosc

        for at in range(0, len(values), self.chunk):
            piece = np.ascontiguousarray(values[at : at + self.chunk], dtype=self._type)
            if len(piece) < self.chunk:
                fill = "" if self.dtype == TEXT else 0
                piece = np.concatenate([piece, np.full(self.chunk - len(piece), fill, self._type)])
            raw = VLenUTF8().encode(piece) if self.dtype == TEXT else piece
            packed = blosc.compress(raw, b"lz4", _LEVEL, blosc.SHUFFLE)
            self.folder.put(f"c.{(start + at) // self.chunk}", packed + _checksum(packed))

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        from numcodecs import VLenUTF8, blosc

        stop = self.length if stop is None else stop
        values = np.empty(stop - start, dtype=self._type)
        for k in range(start // self.chunk, -(-stop // self.chunk) if stop > start else 0):
            first = k * self.chunk
            low, high = max(start, first), min(stop, first + self.chunk)
            target, packed = values[low - start : high - start], self._load(k)
            if self.dtype == TEXT:
                target[:] = VLenUTF8().decode(blosc.decompress(packed))[low - first : high - first]
            elif high - low == self.chunk:
                blosc.decompress(packed, target)
            else:
                whole = np.frombuffer(blosc.decompress(packed), self._type)
                target[:] = whole[low - first : high - first]
        return values

    def missing(self) -> list[int]:
        """The chunks that nobody has written."""
        present = set(self.folder.names())
        return [k for k in range(self.chunks) if f"c.{k}" not in present]

    @property
    def _type(self) -> np.dtype[Any]:
        return np.dtype(object) if self.dtype == TEXT else np.dtype(self.dtype).newbyteorder("<")

    def _load(self, k: int) -> bytes:
        content = self.folder.get(f"c.{k}")
        if content is None:
            raise DamagedStoreError(f"chunk {k} of {self.folder.name!r} is missing")
        packed = content[:-4]
        size = int.from_bytes(packed[4:8], "little")
        fits = self.dtype == TEXT or size == self.chunk * self._type.itemsize
        if len(packed) < 16 or not fits or content[-4:] != _checksum(packed):
            raise DamagedStoreError(f"chunk {k} of {self.folder.name!r} is corrupt")
        return packed


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
