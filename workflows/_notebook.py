"""Output in a Jupyter notebook, which needs no widgets: IPython's displays are enough."""

import sys
import threading
import uuid
from collections.abc import Callable

_REDRAW_SECONDS = 0.25


def in_notebook() -> bool:
    """Whether this runs in a Jupyter kernel. It never imports IPython."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    # Spyder's console has a kernel too, but cannot change what it has shown.
    return hasattr(shell, "kernel") and not type(shell).__module__.startswith("spyder")


def display(text: str, markup: str, *, name: str | None = None, update: bool = False) -> None:
    """Show `markup`, or `text` where HTML cannot be shown. An update replaces that of its name."""
    shell = sys.modules["IPython"].get_ipython()
    transient = {"display_id": name} if name else None
    data = {"text/plain": text, "text/html": markup}
    shell.display_pub.publish(data, transient=transient, update=update)


class LiveDisplay:
    """One output of a cell that follows `render`, which gives its text and its HTML.

    A thread redraws it, so that its clock runs on, and a burst of changes costs one message.
    """

    def __init__(self, render: Callable[[], tuple[str, str]]) -> None:
        self._render, self._name = render, uuid.uuid4().hex
        self._shown = render()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="progress", daemon=True)
        display(*self._shown, name=self._name)
        self._thread.start()

    def close(self) -> None:
        """Leave the final state in the cell."""
        self._closed.set()
        self._thread.join()
        self._redraw()

    def _follow(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            self._redraw()

    def _redraw(self) -> None:
        if (current := self._render()) != self._shown:
            self._shown = current
            display(*current, name=self._name, update=True)
