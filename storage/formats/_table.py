"""Numbers in delimited text: a table of observations, a vector, or a dense matrix."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray, InputError
from dask_opt.storage import PathLike, check_memory, open_binary
from dask_opt.storage.formats._detect import damage_as_input_error, read_first_bytes
from dask_opt.storage.formats._numpy import ArrayStream
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool
from dask_opt.storage.matrix import EntryBatch
from dask_opt.storage.text import (
    DelimitedTable,
    ReadOptions,
    is_missing,
    is_number,
    open_delimited,
    quote_for_message,
)

_BLOCK_CELLS = 1 << 18
_TEXT_STEP = 1 << 24
_TOTALS = {"total", "totals", "grand total", "sum", "total:"}


@dataclass(frozen=True, eq=False)
class Table:
    """Observations in rows, and their features in columns.

    Attributes
    ----------
    values : array of shape (rows, columns)
    columns : tuple of str, or None
        The names of the columns of `values`, if the file has a header.
    labels : tuple of str, or None
        Each row's class, from the column chosen as `label` or else from a column of text.
    row_names : tuple of str, or None
        From a first column that has no name, or a different text in each row.
    ignored : tuple of str
        Any further columns of text.
    """

    values: FloatArray
    columns: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    ignored: tuple[str, ...] = ()


class _TableColumns:
    """A table's columns, parted into numbers and text. Iterating gives blocks of the numbers."""

    def __init__(self, table: DelimitedTable, label: int | None = None) -> None:
        self._table = table
        names = table.options.row_names
        if not table.sample:
            raise table.file.error("it has no rows of data", 0)
        cells = zip(*(row for _, row in table.sample), strict=True)
        unnamed = table.header is not None and not table.header[0] and table.width > 1
        #: The cells read so far of each column of text.
        self.texts: dict[int, list[str]] = {
            k: []
            for k, column in enumerate(cells)
            if k == label
            or (
                names
                if k == 0 and names is not None
                else (k == 0 and unnamed) or _is_text(column, first=k == 0)
            )
        }
        self.numeric = [k for k in range(table.width) if k not in self.texts]
        if not self.numeric:
            line, row = table.sample[0]
            raise table.error(
                f"no column holds numbers, as in {quote_for_message(' '.join(row))}", line
            )

    def names(self) -> tuple[str, ...] | None:
        header = self._table.header
        return None if header is None else tuple(header[k] for k in self.numeric)

    def __iter__(self) -> Iterator[FloatArray]:
        table, block, line, cells = self._table, [], 0, [""]
        size, checked = 0, 0
        for line, cells in table:
            for k, texts in self.texts.items():
                texts.append(cells[k])
                size += 64 + len(cells[k])
            if size > checked + _TEXT_STEP:
                check_memory(table.file.name, f"its text up to line {line:,}", checked := size)
            block.append(self._numbers([cells[k] for k in self.numeric], line))
            if len(block) * table.width >= _BLOCK_CELLS:
                yield np.array(block)
                block = []
        if cells[0].casefold() in _TOTALS:
            raise table.error("this looks like a row of totals. Delete it, or rename it.", line)
        if block:
            yield np.array(block)

    def _numbers(self, cells: list[str], line: int) -> list[float]:
        table, joined = self._table, "".join(cells)
        if "_" not in joined and (table.decimal == "." or "." not in joined):
            try:
                if math.isfinite(sum(numbers := list(map(float, cells)))):
                    return numbers
            except ValueError:
                pass
        return [table.number(cell, line, k) for k, cell in zip(self.numeric, cells, strict=True)]


def _is_text(cells: tuple[str, ...], *, first: bool) -> bool:
    """Whether a column holds words. One of numbers with a few faults does not."""
    if is_number(cells[0]) and is_number(cells[-1]) and not first:
        return False
    numbers = sum(map(is_number, cells))
    words = sum(
        not is_number(cell) and not is_missing(cell) and _is_word(cell, first) for cell in cells
    )
    return words > (2 * numbers if first else len(cells) * numbers)


def _is_word(cell: str, first: bool) -> bool:
    """``$1,200``, ``5 %`` and ``#DIV/0!`` are numbers gone wrong, which must not be skipped."""
    if first:
        return any(map(str.isalpha, cell)) or cell.count("-") > 1 or "_" in cell or ":" in cell
    return cell.lstrip("<>=([").lstrip()[:1].isalpha()


def read_table(
    path: PathLike,
    *,
    label: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table of numbers from delimited text or an .npy file.

    Parameters
    ----------
    path : str or path
    label : str or int, optional
        The column of classes, by name or by position (0 is the first, -1 the last).
    header, delimiter, decimal, encoding : optional
        Whether a row of column names comes first, the separator, the decimal mark, and the
        encoding of a file that is not Unicode. The first three are found if not given.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "flowers.csv")
    >>> _ = path.write_text("length;width;kind\\n1,5;2;rose\\n3;4,25;iris\\n")
    >>> table = read_table(path)
    >>> table.values.tolist(), table.columns, table.labels
    ([[1.5, 2.0], [3.0, 4.25]], ('length', 'width'), ('rose', 'iris'))
    """
    if (values := _read_npy(path)) is not None:
        if label is None:
            return Table(values)
        at = _position(label, values.shape[1], str(path))
        labels = tuple(f"{value:.15g}" for value in values[:, at])
        return Table(np.delete(values, at, axis=1), labels=labels)
    with (
        damage_as_input_error(str(path), "a table"),
        open_delimited(
            path,
            ReadOptions(header=header, delimiter=delimiter, decimal=decimal, encoding=encoding),
            expect=[label] if isinstance(label, str) and not is_number(label) else (),
        ) as table,
    ):
        named = table.column(label) if isinstance(label, str) else None
        if label is not None and named is None:
            named = _position(label, table.width, str(path), table.header)
        return _collect(table, named)


def _collect(table: DelimitedTable, label: int | None) -> Table:
    columns, blocks, size = _TableColumns(table, label), [], 0
    for block in columns:
        blocks.append(block)
        size += block.nbytes
        check_memory(table.file.name, f"its first {size // 8:,} numbers", 2 * size)
    texts = {k: tuple(cells) for k, cells in columns.texts.items()}
    header = table.header or [f"column {k + 1}" for k in range(table.width)]
    row_names = None
    if 0 in texts and label != 0 and (not header[0] or len(set(texts[0])) == len(texts[0])):
        row_names = texts.pop(0)
    labels = texts.pop(max(texts) if label is None else label) if texts else None
    ignored = tuple(header[k] for k in texts)
    return Table(np.concatenate(blocks), columns.names(), labels, row_names, ignored)


def _position(label: str | int, width: int, name: str, header: list[str] | None = None) -> int:
    if isinstance(label, str) and label.removeprefix("-").isdecimal():
        label = int(label)
    if isinstance(label, str) or not -width <= label < width:
        names = f", or one of: {', '.join(header[:30])}" if header else ""
        raise InputError(
            f"{name}: no column {label!r}. Give a position from 0 to {width - 1}{names}"
        )
    return label % width


def _read_npy(path: PathLike) -> FloatArray | None:
    """The array of an .npy file as a matrix, or None for any other file."""
    if not read_first_bytes(str(path)).startswith(b"\x93NUMPY"):
        return None
    with damage_as_input_error(str(path), "npy"), open_binary(path) as file:
        array = ArrayStream(file, str(path))
        if len(array.shape) not in (1, 2) or not array.size:
            raise InputError(f"{path}: expected a table, but the array has shape {array.shape}")
        values = array.read().astype(np.float64).reshape(array.shape[0], -1)
    if not np.isfinite(values).all():
        row = np.isfinite(values).all(axis=1).argmin() + 1
        raise InputError(f"{path}: row {row} (counting from 1) holds NaN or infinity")
    return values


def read_vector(path: PathLike) -> FloatArray:
    """Read finite numbers in one column or one row of text, or from an .npy file.

    A header and a column of names may stand beside them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "sums.txt")
    >>> _ = path.write_text("target\\n1\\n2.5\\n")
    >>> read_vector(path).tolist()
    [1.0, 2.5]
    """
    table = read_table(path)
    rows, width = table.values.shape
    if min(rows, width) > 1:
        raise InputError(
            f"{path}: expected one column or one row of numbers, found {rows} x {width}"
            + (". If the commas mark decimals, write points instead." if width == 2 else "")
        )
    return table.values.ravel()


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    """A dense matrix, perhaps with names for its rows and columns."""
    declared = request.part or request.options.format
    with Spool(request.scratch) as spool:
        with open_delimited(request.path, request.options) as table:
            columns = _TableColumns(table)
            width, rows, count = len(columns.numeric), 0, 0
            if len(columns.texts) > 1:
                line, cells = table.sample[0]
                at = sorted(columns.texts)[1]
                raise table.error(
                    f"{quote_for_message(cells[at])} is in a second column of text", line, at
                )
            if not declared and _may_be_triplets(table):
                raise request.error(
                    "three columns, two of them whole numbers, are ambiguous. Say FILE::triplets "
                    "for a row, column and value on each line, FILE::triangle to mirror them, "
                    "FILE::rao for positions in base pairs, or FILE::dense for a matrix."
                )
            for block in columns:
                i, j = np.nonzero(block)
                spool.add(i + rows, j.astype(np.int32), block[i, j])
                rows, count = rows + len(block), count + len(i)
        # pandas numbers the columns of a frame that has no names for them.
        counting = table.sample[0][1] == [str(k) for k in range(width)] and table.header is None
        skip = int(counting and rows == width + 1 and not declared)

        def batches() -> Iterator[EntryBatch]:
            return ((i[i >= skip] - skip, j[i >= skip], v[i >= skip]) for i, j, v in spool)

        labels = tuple(columns.texts[min(columns.texts)]) if columns.texts else None
        yield MatrixSource(
            "delimited text",
            (rows - skip, width),
            count,
            batches,
            labels=labels,
            column_labels=columns.names(),
            notes=table.notes(),
        )


def _may_be_triplets(table: DelimitedTable) -> bool:
    if table.width != 3 or len(table.sample) <= 3 or (table.header and not table.header[0]):
        return False
    return all(cells[0].isdecimal() and cells[1].isdecimal() for _, cells in table.sample)
