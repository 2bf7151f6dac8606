"""SDPA files, sparse (.dat-s) and dense (.dat)."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_opt import LARGEST_ENTRY, BoolArray, FloatArray, IntArray
from dask_opt.conic import MAX_FACTORED_ORDER, MAX_ROWS
from dask_opt.storage import PathLike, check_memory
from dask_opt.storage.matrix import SDPProblem, describe_oversize
from dask_opt.storage.text import TextFile, open_text, quote_for_message, to_number

MAX_VARIABLES = 50_000_000
MAX_BLOCKS = 1_000_000
#: Numbers in a file's body; an entry of a sparse file is five.
MAX_NUMBERS = 500_000_000

_COMMENTS = '"*#%'
_TRAILING_COMMENT = re.compile(r'["*#%=]')
_SEPARATORS = str.maketrans("{}(),;", "      ")
#: SCIP-SDP's extensions, which to SDPA itself look like comments.
_SECTION = re.compile(r"\*(INTEGER|RANK1)\b|\*\s*(?i:(integer|rank1))\W*$")
_SECTION_MEANING = {"INTEGER": "integer variables", "RANK1": "rank-one blocks"}
_TITLE_LINES = 5
_BATCH_LINES = 20_000
_BATCH_CHARACTERS = 1 << 22


def read_sdpa(path: PathLike) -> SDPProblem:
    """Read an SDPA file, sparse or dense, compressed or not.

    Raises `InputError`, naming the line, for a damaged file, for integer variables, and for
    sizes past the limits.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "least.dat-s")
    ...     _ = path.write_text("1\\n1\\n2\\n1.0\\n0 1 1 2 1\\n1 1 1 1 1\\n1 1 2 2 1\\n")
    ...     read_sdpa(path).block_sizes
    (2,)
    """
    with open_text(path, lenient=True) as file:
        _skip_title(file)
        (m,) = _header_counts(file, 1, "the number of variables", 1, MAX_VARIABLES)
        (blocks,) = _header_counts(file, 1, "the number of blocks", 1, MAX_BLOCKS)
        sizes = _header_counts(file, blocks, "the block sizes", -MAX_ROWS, MAX_FACTORED_ORDER)
        if cause := describe_oversize(sizes):
            raise file.error(cause)
        c = np.array(_header_numbers(file, m, "the objective"))
        body = _read_body(file)
        if _is_dense(file, body, m, sizes):
            return _from_dense(file, body, c, sizes)
        return _from_sparse(file, body, c, sizes)


def _words(line: str) -> list[str]:
    return _TRAILING_COMMENT.split(line, maxsplit=1)[0].translate(_SEPARATORS).split()


def _skip_title(file: TextFile) -> None:
    """Pass over a few lines of words that lack the comment mark."""
    for _ in range(_TITLE_LINES):
        if (line := file.next_line(_COMMENTS)) is None:
            return
        if not line[0].isalpha():
            break
    assert line is not None
    file.unread(line)


def _header_numbers(file: TextFile, count: int, what: str) -> list[float]:
    """`count` numbers from as many lines as they take. Words may follow the last."""
    check_memory(file.name, f"reading {what}", 48 * count)
    numbers: list[float] = []
    while len(numbers) < count:
        if (line := file.next_line(_COMMENTS)) is None:
            raise file.error(f"the file ends before {what}, or in the middle: it is truncated")
        for word in _words(line):
            value = to_number(word)
            if value is None and len(numbers) >= count and word[0].isalpha():
                break
            if value is None or not abs(value) <= LARGEST_ENTRY:
                raise file.error(
                    f"expected {what} of an SDPA file, but found {quote_for_message(word)}"
                )
            numbers.append(value)
    if len(numbers) > count:
        hint = " (write decimals with a point)" if re.search(r"\d,\d", line or "") else ""
        raise file.error(f"expected {count} for {what}, but found {len(numbers)} numbers{hint}")
    return numbers


def _header_counts(file: TextFile, count: int, what: str, low: int, high: int) -> tuple[int, ...]:
    numbers = _header_numbers(file, count, what)
    for value in numbers:
        if value != int(value) or value == 0 or (value < 0 < low):
            raise file.error(f"{value:g} is not possible as {what}")
        if not low <= value <= high:
            limit = high if value > 0 else low
            raise file.error(f"{value:,.15g} is past the limit of {limit:,} for {what}")
    return tuple(map(int, numbers))


@dataclass(frozen=True)
class _Body:
    """All numbers after the header, and for each line its line number and how many it holds."""

    numbers: FloatArray
    lines: IntArray
    counts: IntArray

    def line_of(self, position: int) -> int:
        return int(self.lines[np.searchsorted(np.cumsum(self.counts), position, side="right")])


def _read_body(file: TextFile) -> _Body:
    parts: list[_Body] = []
    total = 0
    while batch := _next_batch(file):
        parts.append(_parse_quickly(batch) or _parse_carefully(file, batch))
        if (total := total + len(parts[-1].numbers)) > MAX_NUMBERS:
            raise file.error(f"an SDPA file may hold at most {MAX_NUMBERS:,} numbers")
        check_memory(file.name, "reading this file", 32 * total)
    if total == 0:
        raise file.error("the file ends before its matrices: it is truncated")
    return _Body(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _next_batch(file: TextFile) -> list[tuple[int, str]]:
    batch, size = [], 0
    for number, line in itertools.islice(file, _BATCH_LINES):
        batch.append((number, line))
        if (size := size + len(line)) > _BATCH_CHARACTERS:
            break
    return batch


def _parse_quickly(batch: list[tuple[int, str]]) -> _Body | None:
    """The numbers of a flawless batch with as many on each line, or None."""
    batch = [(number, line) for number, line in batch if line and not line.isspace()]
    if not batch:
        return None
    try:
        table = np.loadtxt([line for _, line in batch], comments=None, ndmin=2)
    except ValueError:
        return None
    if len(table) != len(batch) or not (np.abs(table) <= LARGEST_ENTRY).all():
        return None
    lines = np.array([number for number, _ in batch])
    return _Body(table.ravel(), lines, np.full(len(table), table.shape[1]))


def _parse_carefully(file: TextFile, batch: list[tuple[int, str]]) -> _Body:
    numbers, lines, counts = [], [], []
    for number, line in batch:
        if section := _SECTION.match(line.strip()):
            name = (section[1] or section[2]).upper()
            cause = f"the *{name} section asks for {_SECTION_MEANING[name]}, which are not convex"
            raise file.error(f"{cause}. Delete the section to solve the relaxation.", number)
        words = _words(line.replace("\x1a", ""))
        for word in words:
            value = to_number(word)
            if value is None or not abs(value) <= LARGEST_ENTRY:
                cause = (
                    f"{quote_for_message(word)} is not a number of size at most {LARGEST_ENTRY:g}"
                )
                raise file.error(cause, number)
            numbers.append(value)
        if words:
            lines.append(number)
            counts.append(len(words))
    return _Body(np.array(numbers), np.array(lines, np.int64), np.array(counts, np.int64))


def _dense_length(sizes: tuple[int, ...]) -> int:
    return sum(size * size if size > 0 else -size for size in sizes)


def _is_dense(file: TextFile, body: _Body, m: int, sizes: tuple[int, ...]) -> bool:
    """Judge by the content, and by the name only where the content fits both layouts."""
    fits_dense = len(body.numbers) == (m + 1) * _dense_length(sizes)
    entries = body.counts == 5
    named_sparse = "dat-s" in file.name.lower().rpartition("/")[2]
    if named_sparse:
        return fits_dense and not entries.any()
    if fits_dense and entries.all():
        table = body.numbers.reshape(-1, 5)
        return bool((table[:, :4] % 1).any() or (table[:, 1:4] < 1).any())
    return fits_dense or entries.mean() < 0.5


def _from_dense(file: TextFile, body: _Body, c: FloatArray, sizes: tuple[int, ...]) -> SDPProblem:
    length = _dense_length(sizes)
    if len(body.numbers) != (len(c) + 1) * length:
        raise file.error(
            f"the {len(c) + 1} matrices of a dense SDPA file need {(len(c) + 1) * length:,} "
            f"numbers, and there are {len(body.numbers):,}; in a sparse one, each line has 5"
        )
    table, start, parts = body.numbers.reshape(-1, length), 0, []
    for index, size in enumerate(sizes):
        own = table[:, start : start + _dense_length((size,))]
        if size < 0:
            k, i = np.nonzero(own)
            parts.append((k, np.full(len(k), index), i, i, own[k, i]))
        else:
            F = own.reshape(-1, size, size)
            scale = np.abs(F).max(axis=(1, 2), keepdims=True)
            for k, j, i in np.argwhere(np.abs(F - F.transpose(0, 2, 1)) > 1e-9 * scale)[:1]:
                cause = f"block {index + 1} of matrix {k} is not symmetric at ({i + 1}, {j + 1})"
                raise file.error(cause, body.line_of(k * length + start + i * size + j))
            k, i, j = np.nonzero(np.triu(F))
            parts.append((k, np.full(len(k), index), i, j, F[k, i, j]))
        start += own.shape[1]
    return SDPProblem(c, sizes, *map(np.concatenate, zip(*parts, strict=True)))


def _from_sparse(file: TextFile, body: _Body, c: FloatArray, sizes: tuple[int, ...]) -> SDPProblem:
    def refuse(bad: BoolArray, cause: Callable[[int], str]) -> None:
        for at in np.flatnonzero(bad)[:1]:
            raise file.error(cause(at), int(body.lines[at]))

    def miscounted(at: int) -> str:
        count = body.counts[at]
        cause = f"expected matrix, block, row, column and value, but found {count} numbers"
        if count < 5 and at == len(body.counts) - 1:
            return f"{cause}: the file is truncated"
        return cause + " (write decimals with a point)" * int(count == 6)

    refuse(body.counts != 5, miscounted)
    table = body.numbers.reshape(-1, 5)
    refuse((table[:, :4] % 1).any(axis=1), lambda at: "the four indices must be whole numbers")
    k, block, i, j, value = table.T
    refuse((k < 0) | (k > len(c)), lambda at: f"matrix {k[at]:.15g} is not among 0 to {len(c)}")
    outside = (block < 1) | (block > len(sizes))
    refuse(outside, lambda at: f"block {block[at]:.15g} is not among 1 to {len(sizes)}")
    size = np.array(sizes)[block.astype(np.int64) - 1]

    def entry(at: int) -> str:
        return f"entry ({i[at]:.15g}, {j[at]:.15g}) of block {block[at]:.15g}"

    row, column = np.minimum(i, j), np.maximum(i, j)
    outside = (row < 1) | (column > np.abs(size))
    refuse(outside, lambda at: f"{entry(at)} is not within rows 1 to {abs(size[at])}")
    refuse((size < 0) & (i != j) & (value != 0), lambda at: f"{entry(at)} is off its diagonal")
    repeated, mirrored = _repeats(table, row, column)
    refuse(repeated, lambda at: f"{entry(at)} of matrix {k[at]:.15g} is given a second time")
    kept = ~mirrored & (value != 0)
    indices = (index[kept].astype(np.int64) for index in (k, block - 1, row - 1, column - 1))
    matrices, blocks, rows, columns = indices
    return SDPProblem(c, sizes, matrices, blocks, rows, columns, value[kept])


def _repeats(table: FloatArray, row: FloatArray, column: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Entries that were given before, and those that only mirror one across the diagonal.

    Solvers disagree on whether a repeat adds or replaces, so a file with one is ambiguous.
    """
    k, block, i, _, value = table.T
    order = np.lexsort((i, column, row, block, k))
    earlier, later = order[:-1], order[1:]
    same = np.logical_and.reduce([key[earlier] == key[later] for key in (k, block, row, column)])
    mirror = same & (i[earlier] != i[later]) & (value[earlier] == value[later])
    repeated, mirrored = np.zeros((2, len(table)), dtype=bool)
    repeated[np.maximum(earlier, later)[same & ~mirror]] = True
    mirrored[later[mirror]] = True
    return repeated, mirrored
