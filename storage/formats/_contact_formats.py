"""Recognising the contact formats that have no first bytes of their own, or that we do not read."""

import re
from contextlib import suppress
from itertools import islice

from dask_opt.storage import file_name
from dask_opt.storage.formats._source import MatrixRequest, open_hdf5
from dask_opt.storage.text import open_text, to_number

_COMPRESSED = r"(\.gz|\.bz2|\.xz)?$"
_CLOAD = "cooler cload pairs {} CHROM_SIZES:BIN_SIZE FILE OUT.cool"
_ALIGNED = "aligned reads", "pairtools parse, which writes .pairs"
#: A pattern for the end of the name, one for the first bytes, the format, and its converter.
_UNSUPPORTED = (
    (r"\.(bam|sam|cram)", rb"BAM\x01|CRAM[\x01-\x04]|@(HD\tVN|SQ\tSN):", *_ALIGNED),
    (
        r"validpairs(\.txt)?",
        None,
        "HiC-Pro's valid pairs",
        _CLOAD.format("-c1 2 -p1 3 -c2 5 -p2 6"),
    ),
    (r"merged(_nodups|_sort|30|1)\.txt", None, "Juicer's list of contacts", "juicer_tools pre"),
    (r"\.bedpe", None, "BEDPE", _CLOAD.format("-0 -c1 1 -p1 2 -c2 4 -p2 5")),
    (r"\.homer", rb"HiCMatrix \(directory=", "HOMER's matrix", "hicConvertFormat"),
    (r"\.px2", None, "a pairix index", "nothing: give the .pairs file beside it"),
    (r"\.pairs(am)?\.lz4", None, ".pairs compressed with lz4", "lz4 -d"),
)
#: The narrowest bins that mark a table of numbers as pixels.
_NARROWEST_BIN = 10


def refuse_unsupported(request: MatrixRequest, head: bytes) -> None:
    """Name a format that we do not read, and its converter. A layout that is given goes first."""
    if request.part is not None:
        return
    name = file_name(request.path).lower()
    found = [
        (format, converter)
        for suffix, magic, format, converter in _UNSUPPORTED
        if (magic and re.match(magic, head))
        or (re.search(suffix + _COMPRESSED, name) and not head.startswith(b"## pairs format"))
    ]
    if (
        head.startswith(b"\x89HDF")
        and name.endswith((".hic", ".fanc"))
        and not _has(request, "bins")
    ):
        found.append(("FAN-C's format", "fanc to-cooler"))
    if found:
        format, converter = found[0]
        raise request.error(f"this is {format}, which is not read. Convert it with {converter}.")


def is_hicexplorer(request: MatrixRequest) -> bool:
    return _has(request, "intervals/chr_list")


def _has(request: MatrixRequest, key: str) -> bool:
    """Whether an HDF5 file has this key. A damaged file is for its reader to refuse."""
    with suppress(OSError, KeyError, RuntimeError, ValueError), open_hdf5(request.path) as file:
        return key in file
    return False


def kind_of_text(request: MatrixRequest) -> str | None:
    """``"pairs"`` or ``"bg2"``, if the name or the first lines show it."""
    if re.search(r"\.pairs(am)?" + _COMPRESSED, file_name(request.path).lower()):
        return "pairs"
    with open_text(request.path, encoding=request.options.encoding, lenient=True) as file:
        lines = [line[:1000].strip() for _, line in islice(file, 30)]
    if any(line.startswith("## pairs format") for line in lines[:3]):
        return "pairs"
    mark = next((m for m in "\t;," if any(line.count(m) >= 6 for line in lines)), None)
    rows = [[cell.strip('" ') for cell in line.split(mark)] for line in lines]
    rows = [row for row in rows if len(row) >= 7 and any(row)]
    if not rows or max(map(len, rows)) > 12:
        return None
    if {"chrom1", "start1", "chrom2", "end2"} <= {cell.casefold().lstrip("#") for cell in rows[0]}:
        return "bg2"
    spans = [_spans(row) for row in rows]
    spans = spans[1:] if spans[0] is None else spans  # A header.
    if not spans or None in spans:
        return None
    if any(to_number(row[0]) is None and to_number(row[3]) is None for row in rows[-len(spans) :]):
        return "bg2"
    return "bg2" if _are_bins([span for pair in spans if pair for span in pair]) else None


def _spans(row: list[str]) -> list[tuple[int, int]] | None:
    """Both intervals of a pixel, if the row can be one."""
    numbers = [to_number(row[k]) for k in (1, 2, 4, 5)]
    whole = [int(x) for x in numbers if x is not None and 0 <= x < 1e15 and x.is_integer()]
    if len(whole) < 4 or whole[0] >= whole[1] or whole[2] >= whole[3]:
        return None
    return [(whole[0], whole[1]), (whole[2], whole[3])]


def _are_bins(spans: list[tuple[int, int]]) -> bool:
    """Whether intervals lie on one grid or follow on each other, as no table's do by chance."""
    distinct = sorted(set(spans))
    for shift in (0, 1):
        width = max(end - start + shift for start, end in distinct)
        if width >= _NARROWEST_BIN and all((start - shift) % width == 0 for start, _ in distinct):
            return True
    ends = {end for _, end in distinct}
    joined = sum(start in ends or start - 1 in ends for start, _ in distinct)
    wide = all(end - start >= _NARROWEST_BIN for start, end in distinct)
    return wide and joined >= 2 and 2 * joined >= len(distinct)
