"""What a study's figures share: their colours, their axes, and users' text kept as text."""

import io
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dask_opt import InputError, shorten

#: The colours of the dashboard.
BEST, TRIAL, INFEASIBLE = "#d9480f", "#2f7de1", "#a8906a"
FAILED, STOPPED, RUNNING = "#d92d4a", "#8b7fc7", "#e59f0b"
#: For every text that holds a user's name. Else Matplotlib reads ``$a$`` as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class StudyFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep it and show it twice."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return StudyFigure(figsize=(width, height), layout="constrained")


def find_axes(ax: Axes | None, height: float = 4.0) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or else new ones."""
    if ax is None:
        ax = new_figure(7.0, height).add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax.figure.figure, ax  # The first may be a subfigure.


def check_name(argument: str, name: str | None, known: Collection[str]) -> str:
    """`name` if it is known, or the first known one for None."""
    if name is None:
        return next(iter(known))
    if not isinstance(name, str) or name not in known:
        names = shorten(", ".join(map(repr, known)), 400)
        raise InputError(f"{argument}: this study has no {name!r}. Choose from {names}.")
    return name


def metric_label(name: str, direction: str | None) -> str:
    aim = {"minimize": " (lower is better)", "maximize": " (higher is better)"}
    return shorten(name, 30) + aim.get(direction or "", "")


def suits_log(values: Sequence[float], direction: str | None) -> bool:
    """Whether a few large values would flatten the small ones, which matter most."""
    return bool(values) and direction != "maximize" and 0 < 30 * min(values) < max(values)


def add_legend(ax: Axes) -> None:
    """A row above the axes, where it hides no trial."""
    if labels := ax.get_legend_handles_labels()[1]:
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.2,
        }
        ax.legend(ncols=len(labels), frameon=False, fontsize="small", columnspacing=1, **place)


def explain_absence(ax: Axes, reason: str) -> None:
    """Say why there is nothing to draw. A study that has just begun is no error."""
    text = textwrap.fill(shorten(reason, 300), 50)
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", **PLAIN)
    ax.set(xticks=[], yticks=[])
