"""Numbers in delimited text: a table of observations, a vector, or a dense matrix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from dask_opt import FloatArray, InputError, Summarized
from dask_opt.storage import PathLike, check_memory, open_binary
from dask_opt.storage.formats._detect import damage_as_input_error, read_first_bytes
from dask_opt.storage.formats._numpy import ArrayStream
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool
from dask_opt.storage.formats._table_columns import TableColumns
from dask_opt.storage.matrix import EntryBatch
from dask_opt.storage.text import (
    DelimitedTable,
    ReadNotes,
    ReadOptions,
    counts_from,
    is_number,
    open_delimited,
    quote_for_message,
    split_sheet,
)

#: What the first two columns of a list of entries tend to be called.
_INDEX_NAME = re.compile(
    r"[ijuv]|(rows?|col(umn)?s?|source|src|target|dst|from|to|(bin|node|var|id|index)_?[12])"
    r"(_?(id|idx|ind|index))?|level_[01]",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False, repr=False)
class Table(Summarized):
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
    reading : str
        One line on how the file was read: the shape, each choice, and all that was left out.
    """

    values: FloatArray
    columns: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    ignored: tuple[str, ...] = ()
    reading: str = field(default="", kw_only=True)


def read_table(
    path: PathLike,
    *,
    label: str | int | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table of numbers from delimited text, an Excel workbook or an .npy file.

    Parameters
    ----------
    path : str or path
        ``FILE.xlsx::SHEET`` chooses one of several sheets.
    label : str or int, optional
        The column of classes, by name or by position (0 is the first, -1 the last).
    header, row_names : bool, optional
        Whether the first row names the columns, and the first column the rows.
    delimiter, decimal, encoding : str, optional
        The separator, the decimal mark, and the encoding of a file that is not Unicode.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "flowers.csv")
    >>> _ = path.write_text("length;width;kind\\n1,5;2;rose\\n3;4,25;iris\\n")
    >>> table = read_table(path)
    >>> table.values.tolist(), table.columns, table.labels
    ([[1.5, 2.0], [3.0, 4.25]], ('length', 'width'), ('rose', 'iris'))
    """
    options = ReadOptions(
        header=header, row_names=row_names, delimiter=delimiter, decimal=decimal, encoding=encoding
    )
    name = split_sheet(path)[0]
    if (values := _read_npy(name)) is not None:
        labels, notes = None, ReadNotes()
        if label is not None:
            at = _position(label, values.shape[1], name)
            labels = tuple(f"{value:.15g}" for value in values[:, at])
            values = np.delete(values, at, axis=1)
            notes.choices.append(f"classes from column {at + 1}")
        return Table(values, labels=labels, reading=notes.describe(_size(values.shape, "npy")))
    expect = [label] if isinstance(label, str) and not is_number(label) else ()
    with (
        damage_as_input_error(name, "a table"),
        open_delimited(path, options, expect=expect, numeric_header=True) as table,
    ):
        named = table.column(label) if isinstance(label, str) else None
        if label is not None and named is None:
            named = _position(label, table.width, name, table.header)
        return _collect(table, named)


def _collect(table: DelimitedTable, label: int | None) -> Table:
    columns, blocks, size = TableColumns(table, label, has_classes=True), [], 0
    for block in columns:
        blocks.append(block)
        size += block.nbytes
        check_memory(table.file.name, f"its first {size // 8:,} numbers", 2 * size)
    values = np.ascontiguousarray(np.concatenate(blocks)[: columns.rows, : columns.columns])
    texts = {k: columns.text(k) for k in columns.texts}
    index = columns.index
    if 0 in texts and label != 0 and table.options.row_names is None:
        index = 0 if len(set(texts[0])) == len(texts[0]) else index
    row_names = None if index is None else texts.pop(index)
    guessed = label is None and len(texts) > 1
    label = max(texts, default=None) if label is None else label
    labels = None if label is None else texts.pop(label)
    header = table.header or [f"column {k + 1}" for k in range(table.width)]
    notes = columns.notes(row_names=index, labels=label)
    if guessed:
        notes.doubts.append(
            "the last column of text is taken for the classes; --label names another"
        )
    notes.warn(table.file.name)
    reading = notes.describe(_size(values.shape, _format_name(table)))
    ignored = tuple(header[k] for k in texts)
    return Table(values, columns.names(), labels, row_names, ignored, reading=reading)


def _size(shape: tuple[int, ...], format: str) -> str:
    return f"{shape[0]:,} x {shape[1]:,} from {format}"


def _format_name(table: DelimitedTable) -> str:
    return "delimited text" if table.sheet is None else "Excel workbook"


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


def read_vector(
    path: PathLike,
    *,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> FloatArray:
    """Read finite numbers in one column or one row of text, or from an .npy file.

    A header and a column of names may stand beside them. The options are those of `read_table`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "sums.txt")
    >>> _ = path.write_text("target\\n1\\n2.5\\n")
    >>> read_vector(path).tolist()
    [1.0, 2.5]
    """
    table = read_table(
        path, header=header, row_names=row_names, delimiter=delimiter, decimal=decimal,
        encoding=encoding,
    )  # fmt: skip
    return as_vector(table, path)[0]


def as_vector(table: Table, path: PathLike) -> tuple[FloatArray, tuple[str, ...] | None]:
    """The numbers of a table of one column or one row, and their names if it has any."""
    rows, width = table.values.shape
    if min(rows, width) > 1:
        raise InputError(
            f"{path}: expected one column or one row of numbers, found {rows} x {width}"
            + (
                ". If the commas mark decimals, say --decimal , and if the first column holds "
                "names, say --row-names"
            )
            * (width == 2)
        )
    return table.values.ravel(), table.columns if width > 1 else table.row_names or table.labels


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    """A dense matrix, perhaps with names for its rows and columns."""
    sheet = request.part if request.part != "dense" else None
    declared = request.part == "dense" or request.options.format == "dense"
    with Spool(request.scratch) as spool:
        with open_delimited(
            request.path, request.options, sheet=sheet, numeric_header=True
        ) as table:
            columns = TableColumns(table, blanks=bool(request.options.triangle))
            names = _column_of_names(table, columns)
            doubts = [] if declared else _check_for_triplets(table, columns)
            rows, count = 0, 0
            for block in columns:
                i, j = np.nonzero(block)
                spool.add(i + rows, j.astype(np.int32), block[i, j])
                rows, count = rows + len(block), count + len(i)
        notes, width = columns.notes(row_names=names), columns.columns
        notes.doubts += doubts
        # pandas numbers the columns of a frame that has no names for them.
        skip = int(
            table.header is None
            and request.options.header is None
            and not declared
            and rows == width + 1
            and counts_from(table.sample[0][1], 0)
        )
        if skip:
            notes.left_out.append("the first row, which numbers the columns")
            notes.doubts.clear()

        def batches() -> Iterator[EntryBatch]:
            for i, j, values in spool:
                kept = (i >= skip) & (i < columns.rows) & (j < width)
                yield i[kept] - skip, j[kept], values[kept]

        yield MatrixSource(
            _format_name(table),
            (columns.rows - skip, width),
            count,
            batches,
            labels=None if names is None else columns.text(names),
            column_labels=columns.names(),
            notes=notes,
        )


def _column_of_names(table: DelimitedTable, columns: TableColumns) -> int | None:
    """The one column of text that a matrix may have."""
    texts, (line, cells) = sorted(columns.texts), table.sample[0]
    if texts and table.options.row_names is False:
        raise table.error(f"{quote_for_message(cells[texts[0]])} is no number", line, texts[0])
    if len(texts) > 1:
        raise table.error(
            f"{quote_for_message(cells[texts[1]])} is in a second column of text, and a matrix "
            "has one at most, with the names of its rows",
            line,
            texts[1],
        )
    return texts[0] if texts else None


def _check_for_triplets(table: DelimitedTable, columns: TableColumns) -> list[str]:
    """Refuse what may as well be a list of entries. Returns a doubt if that is less likely."""
    numeric, rows = columns.numeric, [cells for _, cells in table.sample]
    if len(numeric) != 3 or table.width > 3 + (columns.index == 0):
        return []
    pairs = [(cells[numeric[0]], cells[numeric[1]]) for cells in rows]
    if not all(i.isdecimal() and j.isdecimal() for i, j in pairs):
        return []
    names = columns.names() or ("", "")
    named = all(_INDEX_NAME.fullmatch(name) for name in names[:2])
    if named or (table.width == 3 and len(rows) > 3):
        raise table.file.error(
            "three columns, two of them whole numbers, are ambiguous. Say --format triplets or "
            "FILE::triplets for a row, column and value on each line, and add --triangle to "
            "mirror them; --format rao for positions in base pairs; or --format dense for a "
            "matrix.",
            0,
        )
    numbered = table.width == 4 and all(cells[0].isdecimal() for cells in rows)
    if numbered and len(set(pairs)) == len(pairs) > 3 and not counts_from(list(names), 0):
        return ["it is taken for a matrix; say --format triplets if each line is one entry"]
    return []
