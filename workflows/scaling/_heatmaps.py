"""Heat maps of a matrix before and after scaling, as in Figure 5.1."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dask_opt import FloatArray, InputError, IntArray
from dask_opt.scaling import CsrRows, jit_kernel
from dask_opt.storage import Bins, atomic_path

#: Along each side of an image.
MAX_PIXELS = 320
_POSITION = r"(\d[\d,]{0,20}(?:\.\d+)?)\s*([kmg]?)b?"


@jit_kernel
def _paint(
    first: int, indptr: IntArray, indices: IntArray, values: FloatArray, top: int, pixels: IntArray,
    step: int, bottom: int, image: FloatArray,
) -> None:  # fmt: skip
    for i in range(max(0, top - first), min(indptr.size - 1, bottom - first)):
        line, pixel, total = image[(first + i - top) // step], 0, 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            if pixels[indices[k]] != pixel:
                line[pixel] += total
                pixel, total = pixels[indices[k]], 0.0
            total += abs(values[k])
        line[pixel] += total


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
        pixels = np.full(columns, len(across), np.uint16)
        pixels[across.start : across.stop] = np.arange(len(self.columns)) // across.step
        image = np.zeros((len(down), len(across) + 1))
        _paint(first, *rows[:3], down.start, pixels, down.step, down.stop, image)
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


def _drawable(text: str) -> str:
    """A user's text, with escapes for the characters that the font cannot draw."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    known = get_font(findfont(FontProperties())).get_charmap() if not text.isascii() else None
    return "".join(
        c if c.isprintable() and (known is None or ord(c) in known) else ascii(c)[1:-1]
        for c in text
    )


def save_png(path: Path, title: str, heatmaps: Heatmaps) -> None:
    """Save the images side by side, on log scales from black for zero to yellow."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter, NullLocator

    window, images = heatmaps.window, heatmaps.images
    figure = Figure(figsize=(10.4, 4.7))
    figure.subplots_adjust(left=0.07, right=0.96, bottom=0.11, top=0.87, wspace=0.2)
    figure.suptitle(_drawable(title), parse_math=False)
    across = window.extent or (window.columns.start, window.columns.stop)
    down = window.extent or (window.rows.start, window.rows.stop)
    colours = colormaps["inferno"].with_extremes(bad="black")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        positive = image[image > 0]
        low, high = np.quantile(positive, [0.01, 0.999]) if positive.size else (1.0, 1.0)
        shown = axes.imshow(
            image, cmap=colours, norm=LogNorm(low / 2, high), interpolation="nearest",
            extent=(*across, *down[::-1]), aspect="auto",
        )  # fmt: skip
        axes.set_title(name)
        axes.set_xlabel(_drawable(window.axis or "column"), parse_math=False)
        axes.set_ylabel(_drawable(window.axis or "row"), parse_math=False)
        # Plain numbers, since typesetting powers of ten takes longer than most solves.
        bar = figure.colorbar(shown, format=LogFormatter() if high > 50 * low else "%.3g")
        bar.ax.yaxis.set_minor_locator(NullLocator())
        if high <= 50 * low:
            bar.set_ticks(np.geomspace(low / 2, high, 4).tolist())
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100, pil_kwargs={"compress_level": 1})
