"""Heat maps of a matrix before and after scaling, as in Figure 5.1."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_opt import FloatArray, InputError
from dask_opt.scaling import CsrRows
from dask_opt.storage import Bins

#: Along each side of an image.
MAX_PIXELS = 320
_POSITION = r"(\d[\d,]{0,20}(?:\.\d+)?)\s*([kmg]?)b?"


@dataclass(frozen=True)
class HeatmapWindow:
    """The part of a matrix that is drawn. A pixel is the mean size of its entries."""

    rows: range
    columns: range
    #: The axes' name, and their values at the first and after the last row.
    axis: str = ""
    extent: tuple[float, float] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(_pixel_starts(self.rows)), len(_pixel_starts(self.columns))

    def paint(self, first: int, rows: CsrRows, columns: int) -> FloatArray:
        """These rows' share of the image."""
        down, across = _pixel_starts(self.rows), _pixel_starts(self.columns)
        # Columns outside the window go to a last pixel, which is cut off.
        pixels = np.full(columns, len(across), np.int32)
        pixels[across.start : across.stop] = np.arange(len(self.columns)) // across.step
        # The rows of one line of pixels become one sparse row, whose repeated entries add up.
        cuts = rows.indptr[np.clip(np.array([*down, down.stop]) - first, 0, rows.indptr.size - 1)]
        inside = slice(cuts[0], cuts[-1])
        entries = np.abs(rows.values[inside]), pixels.take(rows.indices[inside]), cuts - cuts[0]
        image = csr_array(entries, (len(down), len(across) + 1)).toarray()
        heights, widths = (np.diff([*starts, starts.stop]) for starts in (down, across))
        return image[:, :-1] / np.outer(heights, widths)


@dataclass(frozen=True)
class Heatmaps:
    """A window, and its images by title: "before", and "after" if there is an answer."""

    window: HeatmapWindow
    images: dict[str, FloatArray]


def _pixel_starts(span: range) -> range:
    return span[:: -(-len(span) // MAX_PIXELS)]


def parse_region(region: str) -> tuple[str | None, tuple[int, int] | None]:
    """The chromosome and the span of ``chr7``, ``chr7:137.2M-137.8M`` or ``100-400``."""
    match = re.fullmatch(rf"(?:(.+):)?{_POSITION}\s*-\s*{_POSITION}", region.strip(), re.IGNORECASE)
    if match is None and ":" not in region:
        return region.strip(), None
    if match is not None:
        start, stop = (
            round(float(number.replace(",", "")) * 1000 ** " kmg".index(unit.lower() or " "))
            for number, unit in (match.group(2, 3), match.group(4, 5))
        )
        if start < stop < 2**62:
            return match[1], (start, stop)
    raise InputError(f"--region must look like chr7:137.2M-137.8M, chr7 or 100-400, not {region!r}")


def choose_window(shape: tuple[int, int], bins: Bins | None, region: str | None) -> HeatmapWindow:
    chromosome, span = parse_region(region) if region else (None, None)
    rows, columns = range(shape[0]), range(shape[1])
    if chromosome is not None:
        if bins is None:
            raise InputError(f"--region {region} names a chromosome, but the matrix has no bins")
        rows = columns = rows[bins.rows(chromosome)]
        if span is not None:
            own = slice(rows.start, rows.stop)
            low = np.searchsorted(bins.end[own], span[0], side="right")
            rows = columns = rows[low : np.searchsorted(bins.start[own], span[1])]
    elif span is not None:
        rows, columns = rows[span[0] : span[1]], columns[span[0] : span[1]]
    if not rows or not columns:
        raise InputError(f"--region {region} lies outside the matrix")
    if bins is None or bins.chrom[rows[0]] != bins.chrom[rows[-1]]:
        return HeatmapWindow(rows, columns, "" if bins is None else "bin")
    extent = bins.start[rows[0]] / 1e6, bins.end[rows[-1]] / 1e6
    return HeatmapWindow(rows, columns, f"{bins.names[bins.chrom[rows[0]]]} (Mb)", extent)
