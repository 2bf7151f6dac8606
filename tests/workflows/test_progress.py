import io
import sys
import types

from dask_opt.workflows import _progress
from dask_opt.workflows._progress import Progress


def test_progress_in_a_log_is_a_few_plain_lines(capsys, monkeypatch):
    done = 0
    monkeypatch.setattr(_progress, "time", types.SimpleNamespace(monotonic=lambda: done / 20))
    with Progress("tune", total=1000) as bar:
        for done in range(1, 1001):
            bar.update(completed=done, note="best\n0.5")
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 10 and "\x1b" not in err
    assert err.endswith("tune 1000/1000 0:00:50 best 0.5\n")


def test_progress_on_a_terminal_is_a_bar_that_reads_no_markup(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with Progress("tune", total=4) as bar:
        bar.update(completed=3, note="[/bold] {x}")
        bar.print("[/red] stays")
    assert all(text in terminal.getvalue() for text in ("3/4", "[/bold] {x}", "[/red] stays"))
