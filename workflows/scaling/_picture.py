"""Heat maps as a PNG file. Pillow draws them, since matplotlib takes longer than most solves."""

from __future__ import annotations

import importlib.util
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.storage import atomic_path
from dask_opt.workflows.scaling._heatmaps import Heatmaps

if TYPE_CHECKING:
    from PIL.Image import Image

#: In pixels: the side of a map, and the room around it for titles, axes and the colour bar.
SIDE, LEFT, TOP, RIGHT, BOTTOM = 360, 80, 64, 90, 50
_BAR_GAP, _BAR_WIDTH, _TICK = 14, 16, 4
#: Colours from zero to the largest value, of rising lightness.
_COLOURS = (
    (0, 0, 5),
    (65, 10, 105),
    (145, 40, 105),
    (220, 80, 60),
    (250, 165, 10),
    (250, 255, 165),
)


def save_png(path: Path, title: str, heatmaps: Heatmaps) -> None:
    """Save the images side by side, on log scales from black for zero to yellow."""
    from PIL import Image

    window, width = heatmaps.window, LEFT + SIDE + RIGHT
    canvas = _Canvas(Image.new("RGB", (width * len(heatmaps.images), TOP + SIDE + BOTTOM), "white"))
    canvas.title(title)
    across = window.extent or (window.columns.start, window.columns.stop)
    down = window.extent or (window.rows.start, window.rows.stop)
    for k, (name, values) in enumerate(heatmaps.images.items()):
        left = k * width + LEFT
        canvas.text(left + SIDE / 2, TOP - 8, name, "ms")
        canvas.heatmap(left, values)
        canvas.axes(left, across, down, whole=window.extent is None)
        canvas.text(left + SIDE / 2, TOP + SIDE + 28, window.axis or "column", "mt")
        canvas.upright_text(left - LEFT + 6, window.axis or "row")
    with atomic_path(path) as scratch:
        canvas.image.save(scratch, "PNG", compress_level=1)


class _Canvas:
    def __init__(self, image: Image) -> None:
        from PIL import ImageDraw

        self.image, self._draw, self._font = image, ImageDraw.Draw(image), _font()

    def text(self, x: float, y: float, text: str, anchor: str) -> None:
        self._draw.text((x, y), self._drawable(text), "black", self._font, anchor)

    def title(self, text: str) -> None:
        """A long path loses its start."""
        text = self._drawable(text[-300:])
        while self._font.getlength(text) > self.image.width - 20:
            text = "…" + text[5:]
        self.text(self.image.width / 2, 12, text, "mt")

    def upright_text(self, x: int, text: str) -> None:
        from PIL import Image

        strip = _Canvas(Image.new("RGB", (SIDE, 20), "white"))
        strip.text(SIDE / 2, 10, text, "mm")
        self.image.paste(strip.image.rotate(90, expand=True), (x, TOP))

    def heatmap(self, left: int, values: FloatArray) -> None:
        """The map, and its colour bar."""
        shown = np.isfinite(values) & (values > 0)
        logs = np.log10(values, where=shown, out=np.full(values.shape, -np.inf))
        low, high = np.quantile(logs[shown], [0.01, 0.999]) if shown.any() else (0.0, 0.0)
        low -= math.log10(2)
        self._paste(left, SIDE, (logs - low) / (high - low))
        bar = left + SIDE + _BAR_GAP
        self._paste(bar, _BAR_WIDTH, np.linspace(1, 0, SIDE)[:, None])
        for power in _ticks(low, high, whole=True) if high - low > 2 else np.linspace(low, high, 4):
            y = TOP + SIDE * (high - power) / (high - low)
            self._draw.line((bar + _BAR_WIDTH, y, bar + _BAR_WIDTH + _TICK, y), "black")
            self.text(bar + _BAR_WIDTH + 2 * _TICK, y, f"{float(f'{10**power:.3g}'):g}", "lm")

    def axes(
        self, left: int, across: tuple[float, float], down: tuple[float, float], *, whole: bool
    ) -> None:
        for value in _ticks(*across, whole=whole):
            x = left + SIDE * (value - across[0]) / (across[1] - across[0])
            self._draw.line((x, TOP + SIDE, x, TOP + SIDE + _TICK), "black")
            self.text(x, TOP + SIDE + 2 * _TICK, f"{value:.9g}", "mt")
        for value in _ticks(*down, whole=whole):
            y = TOP + SIDE * (value - down[0]) / (down[1] - down[0])
            self._draw.line((left - _TICK, y, left, y), "black")
            self.text(left - 2 * _TICK, y, f"{value:.9g}", "rm")

    def _drawable(self, text: str) -> str:
        """A user's text, with escapes for the characters that the font cannot draw."""

        def is_known(c: str) -> bool:
            # No font has U+FFFF, so that shows its sign for a missing letter.
            return c.isascii() or bytes(self._font.getmask(c)) != bytes(
                self._font.getmask("\uffff")
            )

        return "".join(c if c.isprintable() and is_known(c) else ascii(c)[1:-1] for c in text)

    def _paste(self, left: int, width: int, levels: FloatArray) -> None:
        """Levels from 0 to 1 as colours, stretched to `width` and the height of a map."""
        from PIL import Image

        steps, stops = np.linspace(0, 1, 256), np.linspace(0, 1, len(_COLOURS))
        table = np.stack([np.interp(steps, stops, band) for band in zip(*_COLOURS, strict=True)], 1)
        colours = table.astype(np.uint8)[(255 * levels.clip(0, 1)).astype(int)]
        stretched = Image.fromarray(colours).resize((width, SIDE), Image.Resampling.NEAREST)
        self.image.paste(stretched, (left, TOP))


def _ticks(low: float, high: float, *, whole: bool) -> list[float]:
    """At most six round numbers from `low` to `high`."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(unit * k for k in (1, 2, 5, 10, 20) if 5 * unit * k >= high - low)
    step = max(step, 1) if whole else step
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _font() -> Any:
    """matplotlib's font, found without importing it, has more letters than Pillow's own."""
    from PIL import ImageFont

    spec = importlib.util.find_spec("matplotlib")
    folder = Path(spec.origin).parent if spec and spec.origin else Path()
    try:
        path = folder / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
        return ImageFont.truetype(path, 13, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(13)
