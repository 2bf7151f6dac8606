"""Matrix Market files.

``scipy.io.mmread`` cannot stream, allocates whatever a header claims, and reads ``1,5`` as 1,
so it gets only blocks of lines that have been checked (see `TextFile.number_blocks`).
"""

import gzip
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dask_opt.storage import check_memory, check_size
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, whole_numbers
from dask_opt.storage.matrix import EntryBatch, Mirror, expand_offsets
from dask_opt.storage.text import (
    NumberBlock,
    ReadNotes,
    TextFile,
    open_text,
    quote_for_message,
)

FORMAT = "Matrix Market"
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern", "complex")
_MIRRORS = {
    "general": Mirror.NONE,
    "symmetric": Mirror.SYMMETRIC,
    "hermitian": Mirror.SYMMETRIC,
    "skew-symmetric": Mirror.SKEW,
}


def is_banner(line: str) -> bool:
    return line.startswith("%") and line.lstrip("% ").lower().startswith("matrixmarket")


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_text(request.path, encoding=request.options.encoding, lenient=True) as file:
        yield parse(file)


def parse(file: TextFile) -> MatrixSource:
    dense, field, mirror = _read_banner(file)
    line = file.next_line(comments="%")
    if line is None:
        raise file.error("the file is truncated before the line with its size")
    words = line.split(None, 3)
    if len(words) != 3 - dense or not all(w.isdecimal() and len(w) < 40 for w in words):
        expected = "rows and columns" if dense else "rows, columns and entries"
        raise file.error(f"expected the numbers of {expected}, found {quote_for_message(line)}")
    shape = m, n = int(words[0]), int(words[1])
    if mirror and m != n:
        raise file.error(f"a matrix of {m} x {n} cannot be symmetric")
    count = int(words[2]) if not dense else n * (n + mirror) // 2 if mirror else m * n
    check_size(f"{file.name}, line {file.line}", shape, count)

    notes, is_complex = ReadNotes(), field == "complex"

    def batches() -> Iterator[EntryBatch]:
        if dense:
            return _dense_entries(file, shape, count, mirror, is_complex)
        return _sparse_entries(file, shape, count, field, notes)

    return MatrixSource(
        FORMAT, shape, count, batches, mirror, exact=False, is_complex=is_complex, notes=notes
    )


def _read_banner(file: TextFile) -> tuple[bool, str, Mirror]:
    line = file.next_line()
    if line is None:
        raise file.error("the file is empty", 0)
    if not is_banner(line):
        raise file.error(f"expected '%%MatrixMarket matrix ...', found {quote_for_message(line)}")
    words = line.lstrip("% ").lower().split()[1:]
    kind, layout, field, symmetry = (words + [""] * 4)[:4]
    known = layout in ("coordinate", "array") and field in _FIELDS and symmetry in _MIRRORS
    if kind != "matrix" or not known or (layout, field) == ("array", "pattern"):
        raise file.error(
            f"expected a header such as '%%MatrixMarket matrix coordinate real general', "
            f"found {quote_for_message(line)}"
        )
    return layout == "array", field, _MIRRORS[symmetry]


def _counted_blocks(file: TextFile, columns: int, count: int) -> Iterator[tuple[int, NumberBlock]]:
    """Pairs of the number of entries so far and the next block. There must be `count` in all."""
    seen = 0
    for block in file.number_blocks(columns, comments="%"):
        if seen + len(block.values) > count:
            raise block.error(count - seen, f"more entries than the {count:,} in the header")
        yield seen, block
        seen += len(block.values)
    if seen < count:
        raise file.error(
            f"the file is truncated: it ends after {seen:,} entries of the {count:,} in its header"
        )


def _sparse_entries(
    file: TextFile, shape: tuple[int, int], count: int, field: str, notes: ReadNotes
) -> Iterator[EntryBatch]:
    pattern, is_complex = field == "pattern", field == "complex"
    width = 3 - pattern + is_complex
    if pattern and (line := file.next_line(comments="%")) is not None:
        file.unread(line)
        # The collection has such files. As in SciPy, the header decides.
        if len(line.split(None, 3)) == 3:
            notes.doubts.append("its header says 'pattern', so its values are ignored")
            width = 3
    for _, block in _counted_blocks(file, width, count):
        rows = whole_numbers(block, 0, 1, shape[0], "row") - 1
        columns = whole_numbers(block, 1, 1, shape[1], "column") - 1
        yield rows, columns, np.ones(len(rows)) if pattern else _values(block, is_complex)


def _values(block: NumberBlock, is_complex: bool) -> NDArray[Any]:
    last = block.values[:, -1]
    return block.values[:, -2] + 1j * last if is_complex else last


def _dense_entries(
    file: TextFile, shape: tuple[int, int], count: int, mirror: Mirror, is_complex: bool
) -> Iterator[EntryBatch]:
    m, n = shape
    check_memory(file.name, f"the offsets of its {n:,} columns", 32 * n)
    first_rows = np.arange(n) + (mirror is Mirror.SKEW) if mirror else np.zeros(n, dtype=np.int64)
    offsets = np.concatenate([[0], np.cumsum(m - first_rows)])
    for start, block in _counted_blocks(file, 1 + is_complex, count):
        stop = start + len(block.values)
        columns = expand_offsets(offsets, start, stop)
        rows = np.arange(start, stop) - offsets[columns] + first_rows[columns]
        yield rows, columns, _values(block, is_complex)


def write_matrix_market(
    path: Path, shape: tuple[int, int], nnz: int, blocks: Iterable[csr_array]
) -> None:
    """Write every entry, with the digits that read back exactly."""
    from scipy.io import mmwrite

    zipped = path.suffix.lower() == ".gz"
    with open(path, "wb") as raw, gzip.GzipFile("", "wb", 3, raw) if zipped else raw as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        file.write(f"{shape[0]} {shape[1]} {nnz}\n".encode())
        first = 0
        for block in blocks:
            entries = block.tocoo()
            entries.resize(shape)
            entries.row = entries.row + first
            first += block.shape[0]
            text = io.BytesIO()
            mmwrite(text, entries, symmetry="general")
            text.seek(0)
            while text.readline().startswith(b"%"):  # This ends after the line with the size.
                pass
            file.write(text.read())
