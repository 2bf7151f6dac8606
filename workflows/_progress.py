"""The one progress display: a bar on a terminal or in a notebook, occasional lines in a log."""

import sys
import time
from typing import Any, Self

from dask_opt import html_text
from dask_opt.workflows._notebook import LiveDisplay, in_notebook
from dask_opt.workflows._output import print_message, printable

#: Lines in a log come this far apart at first, and a tenth of the time so far later on.
_LOG_SECONDS = (5.0, 300.0)


class Progress:
    """Shows how many of `total` things are done, with a note such as the best value so far."""

    def __init__(
        self, label: str, *, total: int | None, completed: int = 0, enabled: bool = True
    ) -> None:
        self._label, self._total, self._completed = printable(label), total, completed
        self._enabled = enabled
        self._note = ""
        self._bar: Any = None
        self._cell: LiveDisplay | None = None
        self._started = self._logged_at = time.monotonic()
        self._logged = (completed, "")

    def __enter__(self) -> Self:
        if self._enabled and in_notebook():
            self._cell = LiveDisplay(self._render)
        elif self._enabled and sys.stderr.isatty():
            self._bar = _terminal_bar()
        if self._bar is not None:
            self._bar.add_task(self._label, total=self._total, completed=self._completed, note="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._cell is not None:
            self._cell.close()
        elif self._bar is not None:
            self._bar.stop()
        elif self._enabled and time.monotonic() - self._started >= _LOG_SECONDS[0]:
            self._log()

    def update(
        self, *, completed: int | None = None, total: int | None = None, note: str | None = None
    ) -> None:
        """Change any of the count, the total and the note. Cheap enough to call often."""
        self._completed = self._completed if completed is None else completed
        self._total = self._total if total is None else total
        self._note = self._note if note is None else " ".join(printable(note).split())
        if self._bar is not None:
            task = self._bar.task_ids[0]
            self._bar.update(task, completed=self._completed, total=self._total, note=self._note)
        elif self._enabled and self._cell is None:
            now, (least, most) = time.monotonic(), _LOG_SECONDS
            if now - self._logged_at >= min(max(least, (now - self._started) / 10), most):
                self._log()

    def print(self, text: str) -> None:
        """Print a message that stays, above the bar."""
        if self._enabled:
            print_message(text)

    def _log(self) -> None:
        if self._logged == (self._completed, self._note):
            return
        self._logged, self._logged_at = (self._completed, self._note), time.monotonic()
        print_message(f"{self._label} {self._figures(self._logged_at)}")

    def _figures(self, now: float) -> str:
        count = f"{self._completed}/{self._total}" if self._total else str(self._completed)
        minutes, seconds = divmod(round(now - self._started), 60)
        elapsed = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        return f"{count} {elapsed} {self._note}".rstrip()

    def _render(self) -> tuple[str, str]:
        """The bar for a notebook, as text and as HTML."""
        figures, bar = self._figures(time.monotonic()), ""
        if self._total:
            bar = f'<progress value="{self._completed}" max="{self._total}"></progress> '
        markup = f"<div><strong>{html_text(self._label)}</strong> {bar}{html_text(figures)}</div>"
        return f"{self._label} {figures}", markup


def _terminal_bar() -> Any:
    """A live bar, or None on a terminal that cannot redraw a line."""
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    console = Console(stderr=True, soft_wrap=False, markup=False, highlight=False, emoji=False)
    if console.is_dumb_terminal:
        return None
    note = Column(ratio=1, no_wrap=True, overflow="ellipsis")
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False, style="bold"),
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False, table_column=note),
        console=console,
        expand=True,
        refresh_per_second=4,
        # Results that go to a pipe must stay there.
        redirect_stdout=sys.stdout.isatty(),
    )
