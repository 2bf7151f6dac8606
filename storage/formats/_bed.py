"""A BED file that lists the bins of a contact map, as HiC-Pro and ``cooler dump`` write it."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from dask_opt.storage import check_memory
from dask_opt.storage.matrix import Bins, standard_bins
from dask_opt.storage.text import (
    TextFile,
    may_be_thousands,
    open_text,
    quote_for_message,
    to_number,
)


class BinList(NamedTuple):
    bins: Bins
    #: The number that the fourth column gives the first bin, if it numbers them.
    first: int | None
    #: Whether a fourth column holds something else, such as cooler's weights.
    annotated: bool


def read_bed(path: str) -> BinList:
    with open_text(path) as file:
        return _read_bed(file)


def _read_bed(file: TextFile) -> BinList:
    offsets: dict[str, int] = {}
    starts, ends = array("q"), array("q")
    first, current, annotated = None, None, False
    while (line := file.next_line(comments="#`")) is not None:
        words = _split(line)
        start, end, number = map(_whole_number, [*words, "", "", ""][1:4])
        if grouped := next(filter(may_be_thousands, words[1:3]), None):
            raise file.error(
                f"{quote_for_message(grouped)} is ambiguous: its mark may part decimals or "
                "thousands. Write positions as plain digits."
            )
        if start is None or end is None:
            if not starts and start is None and end is None:
                continue  # Column names, or a genome browser's "track" line.
            raise file.error(
                f"expected a chromosome, start, end and number, found {quote_for_message(line)}"
            )
        # A weight of 1.0 is no bin's number.
        if not starts and len(words) > 3 and not re.search(r"\.0+$", words[3]):
            first = number
        if first is None:
            annotated |= len(words) > 3
        elif len(words) > 3 and number != first + len(starts):
            found = quote_for_message(words[3]) if number is None else number
            raise file.error(f"expected bin number {first + len(starts)}, found {found}")
        if words[0] != current:
            if (current := words[0]) in offsets:
                raise file.error(f"the bins of {quote_for_message(current)} do not stand together")
            offsets[current] = len(starts)
        elif start < starts[-1]:
            raise file.error("the bins are out of order")
        if end <= start:
            raise file.error("the bin does not end after its start")
        starts.append(start)
        ends.append(end)
        if len(starts) % (1 << 18) == 0:
            check_memory(file.name, f"its first {len(starts):,} bins", 48 * len(starts))
    if not starts:
        raise file.error("it lists no bins", 0)
    bounds = np.array([*offsets.values(), len(starts)])
    bins = Bins(tuple(offsets), bounds, np.array(starts), np.array(ends))
    return BinList(standard_bins(bins), first, annotated)


def _split(line: str) -> list[str]:
    """The first four cells."""
    separator = next((mark for mark in "\t;," if line.count(mark) >= 2), None)
    return [word.strip('" ') for word in line.split(separator, 4)[:4]]


def _whole_number(word: str) -> int | None:
    """A whole number, which R may have written as 1e+06. 1.000 may be a thousand, and is none."""
    value = None if re.fullmatch(r"[1-9]\d{0,2}\.000", word) else to_number(word)
    return int(value) if value is not None and 0 <= value < 1e15 and value.is_integer() else None
