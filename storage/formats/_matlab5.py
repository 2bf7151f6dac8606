"""MATLAB files of version 5 to 7, as in the SuiteSparse collection.

``scipy.io.loadmat`` loads every variable whole, and a damaged file can crash it. Here the tree of
tagged elements is only walked, and the one matrix that is wanted is streamed.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dask_opt.storage import check_memory, check_size, open_binary
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    ReadRange,
    compressed_batches,
    dense_batches,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch

FORMAT = "MATLAB"
USUAL_NAMES = ("Problem.A", "A")
LABELS = "Problem.aux.nodename"

# The element types and array classes of the MAT-file format.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STRUCT, _CHAR, _SPARSE, _NUMERIC = 2, 4, 5, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_PIECE = 1 << 16
_MAX_DEPTH = 8


class _Stream:
    """The bytes of the variable at `origin`, inflated if need be, read forwards."""

    def __init__(self, file: IO[bytes], order: str, origin: int) -> None:
        self._file, self.order, self.origin = file, order, origin
        file.seek(origin)
        if len(tag := file.read(8)) < 8:
            raise EOFError
        kind, size = struct.unpack(order + "II", tag)
        self.end_in_file = origin + 8 + size
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        self.position = 0
        if self._inflater is None:
            file.seek(origin)

    def read(self, size: int) -> bytes:
        self.position += size
        pieces = []
        while size > 0:
            if not (piece := self._next(min(size, 1 << 24))):
                raise EOFError
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def _next(self, size: int) -> bytes:
        if self._inflater is None:
            return self._file.read(size)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(_PIECE)
            if piece := self._inflater.decompress(packed, size):
                return piece
            if not packed:
                raise EOFError
        return b""

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an element is larger than what holds it")
        while self.position < position:
            self.read(min(position - self.position, 1 << 20))

    def finish(self) -> None:
        """Read to the end of a compressed variable, where zlib checks its sum."""
        while self._inflater is not None and self._next(1 << 20):
            pass

    def element(self) -> "_Element":
        """Read the tag of the next element."""
        self.skip_to(-(-self.position // 8) * 8)
        (word,) = struct.unpack(self.order + "I", self.read(4))
        if word >> 16:  # Data of up to four bytes is stored inside the eight-byte tag.
            return _Element(word & 0xFFFF, self.position, word >> 16)
        (size,) = struct.unpack(self.order + "I", self.read(4))
        return _Element(word, self.position, size)

    def small(self) -> NDArray[Any]:
        """The numbers of a header element."""
        element = self.element()
        if element.size > 1 << 20:
            raise ValueError("a header is too long")
        return np.frombuffer(self.read(element.size), element.dtype(self.order))


@dataclass(frozen=True)
class _Element:
    kind: int
    start: int
    size: int

    def dtype(self, order: str) -> np.dtype[Any]:
        if self.kind not in _TYPES:
            raise ValueError(f"an element has the unknown type {self.kind}")
        return np.dtype(order + _TYPES[self.kind])

    def count(self) -> int:
        return self.size // self.dtype("=").itemsize


@dataclass(frozen=True)
class _Variable:
    origin: int
    flags: int
    shape: tuple[int, int]
    elements: list[_Element]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with ExitStack() as stack:
        file = stack.enter_context(open_binary(request.path))
        header = file.read(128)
        if (order := {b"IM": "<", b"MI": ">"}.get(header[126:])) is None:
            raise request.error("this is truncated, or no MATLAB file of version 5 or later")
        variables = dict(_walk_file(file, order))

        def reader(variable: _Variable, element: _Element, dtype: Any = None) -> ReadRange:
            stream = _Stream(stack.enter_context(open_binary(request.path)), order, variable.origin)
            return _reader(stream, element, dtype or element.dtype(order))

        name = request.choose(_matrices(variables, request), USUAL_NAMES)
        matrix = variables[name]
        is_complex = bool(matrix.flags & _COMPLEX)
        shape, entries = matrix.shape, matrix.elements[0].count()
        check_size(request.path, shape, entries if matrix.kind == _SPARSE else math.prod(shape))

        def with_imaginary_part(real: ReadRange) -> ReadRange:
            if not is_complex:
                return real
            imaginary = reader(matrix, matrix.elements[-1])
            return lambda start, stop: real(start, stop) + 1j * imaginary(start, stop)

        def batches() -> Iterator[EntryBatch]:
            if matrix.kind != _SPARSE:
                take = with_imaginary_part(reader(matrix, matrix.elements[0]))
                return dense_batches(take, shape, by_rows=False)
            rows, starts, values = matrix.elements[:3]
            offsets = read_offsets(request.path, reader(matrix, starts), shape[1], entries)
            # MATLAB stores true as one byte, whatever type the tag names.
            logical = matrix.flags & _LOGICAL and values.count() < offsets[-1]
            take = with_imaginary_part(reader(matrix, values, np.dtype("u1") if logical else None))
            return compressed_batches(
                request.path, offsets, reader(matrix, rows), take, by_rows=False
            )

        labels, text = None, variables.get(LABELS)
        if name == USUAL_NAMES[0] and text and text.kind == _CHAR and text.shape[0] == shape[0]:
            element = text.elements[0]
            check_memory(request.path, "its labels", 16 * element.size + 64 * shape[0])
            codes = reader(text, element)(0, element.count())
            if element.kind == _UTF8:
                codes = np.frombuffer(codes.tobytes().decode().encode("utf-32-le"), "<u4")
            labels = decode_labels(codes.reshape(text.shape, order="F"))
        yield MatrixSource(
            FORMAT, shape, entries, batches, exact=False, labels=labels, is_complex=is_complex
        )


def decode_labels(codes: NDArray[Any]) -> tuple[str, ...]:
    """The rows of a MATLAB character matrix."""
    rows = np.ascontiguousarray(codes, dtype="<u4")
    return tuple(row.tobytes().decode("utf-32-le", "replace").rstrip(" \0") for row in rows)


def _matrices(variables: dict[str, _Variable], request: MatrixRequest) -> list[str]:
    """The variables to choose from. Scalars and vectors count only if asked for, or alone."""
    numeric = [name for name, variable in variables.items() if variable.kind != _CHAR]
    wide = [name for name in numeric if min(variables[name].shape) > 1 or name in USUAL_NAMES]
    return numeric if request.part or not wide else wide


def _reader(stream: _Stream, element: _Element, dtype: np.dtype[Any]) -> ReadRange:
    def take(start: int, stop: int) -> NDArray[Any]:
        if stop * dtype.itemsize > element.size:
            raise ValueError("an array is shorter than its size says")
        stream.skip_to(element.start + start * dtype.itemsize)
        return np.frombuffer(stream.read((stop - start) * dtype.itemsize), dtype)

    return take


def _walk_file(file: IO[bytes], order: str) -> Iterator[tuple[str, _Variable]]:
    origin = 128
    while file.seek(origin) and file.read(1):
        stream = _Stream(file, order, origin)
        yield from _walk(stream, None, 0)
        stream.finish()
        origin = stream.end_in_file


def _walk(stream: _Stream, name: str | None, depth: int) -> Iterator[tuple[str, _Variable]]:
    """The two-dimensional arrays in the next element, with names such as ``Problem.A``."""
    whole = stream.element()
    if whole.kind != _MATRIX:
        raise ValueError(f"expected an array, found an element of type {whole.kind}")
    flags = int(stream.small()[0]) if whole.size else 0
    kind = flags & 0xFF
    if kind in (_STRUCT, _CHAR, _SPARSE, *_NUMERIC):
        shape = tuple(map(int, stream.small()))
        own_name = stream.small().tobytes().decode(errors="replace")
        name = name or own_name
        if kind == _STRUCT and shape == (1, 1) and depth < _MAX_DEPTH:
            width, fields = int(stream.small()[0]), stream.small().tobytes()
            for at in range(0, len(fields), max(width, 1)):
                field = fields[at : at + width].split(b"\0")[0].decode(errors="replace")
                yield from _walk(stream, f"{name}.{field}", depth + 1)
        elif kind != _STRUCT and len(shape) == 2 and name:
            elements = []
            for _ in range((3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX)):
                elements.append(element := stream.element())
                stream.skip_to(element.start + element.size)
            yield name, _Variable(stream.origin, flags, (shape[0], shape[1]), elements)
    stream.skip_to(whole.start + whole.size)
