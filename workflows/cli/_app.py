"""The list of commands, and how any of them ends."""

import importlib
import os
import re
import signal
import sqlite3
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from dask_opt import InputError, MissingExtraError, __version__
from dask_opt.workflows import debug_enabled, print_message
from dask_opt.workflows.cluster import ClusterError

#: Command NAME is the function NAME in the module _NAME, which returns the exit status.
COMMANDS: list[str] = [
    # One name a line, in the order of --help.
    "tune",
    "compare",
    "scale",
    "spectral",
    "sdp",
    "qp",
    "spca",
    "show",
    "dashboard",
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    0 means that every job reached an answer, 1 that one did not, 2 bad input, 130 Ctrl-C.
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with _sigterm_as_interrupt():
            status = _dispatch(arguments)
    except KeyboardInterrupt:
        status = 130
    if status == 130:
        print_message("Interrupted. Finished work is saved: run the same command again to resume.")
    return status


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    """The application with these commands."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"dask_opt.workflows.cli._{name}")
        command = getattr(module, name)
        summary = (command.__doc__ or "").partition("\n")[0]
        app.command(name, cls=_Command, short_help=summary)(command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dask-opt {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian optimisation and large numerical solvers, in parallel on Dask.

    Run a command again with the same --out to resume it. The exit status is 0 when every job
    reached an answer, 1 when one did not, and 2 for bad input.
    """


class _Command(TyperCommand):
    """Gives all commands the same usage line, the same errors and the same way to end."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.params if p.param_type_name == "argument"]
        names = [(p.required, p.metavar or str(p.name).upper()) for p in arguments]
        return ["[OPTIONS]", *(name if required else f"[{name}]" for required, name in names)]

    def get_help(self, ctx: Any) -> str:
        # Typer shows Python's types where a parameter has no placeholder, and after an argument.
        text = re.sub(r" <(list\[)?(str|path)\]?>(?=  )", "", super().get_help(ctx), count=1)
        return re.sub(r"<(float|int)>", lambda m: "XN"[m[1] == "int"].ljust(len(m[0])), text)

    def invoke(self, ctx: Any) -> None:
        from dask_opt.storage.text import ReadWarning

        try:
            with warnings.catch_warnings():
                # Each command's line on how it read its input holds these.
                warnings.simplefilter("ignore", ReadWarning)
                status = super().invoke(ctx) or 0
        except (typer.Exit, typer.BadParameter, BrokenPipeError):
            raise
        except Exception as error:
            if debug_enabled():
                raise
            status = _print_error(self._with_flag_names(error))
        raise typer.Exit(status)

    def _with_flag_names(self, error: Exception) -> Exception:
        """Turn "tol must be...", the wording for Python callers, into "--tol must be..."."""
        subject, must, rest = str(error).partition(" must ")
        for parameter in self.params:
            if isinstance(error, InputError) and must and parameter.name == subject:
                return InputError(f"{parameter.opts[-1]}{must}{rest}")
        return error


def _dispatch(arguments: list[str]) -> int:
    app = build_app(arguments[:1] if arguments[0] in COMMANDS else COMMANDS)
    try:
        typer.main.get_command(app).main(arguments, prog_name="dask-opt")
    except SystemExit as end:
        if isinstance(end.code, str):  # The user's own code called sys.exit with a message.
            print_message(f"error: {end.code}")
            return 1
        return end.code or 0
    return 0


def _print_error(error: Exception) -> int:
    if isinstance(error, InputError | MissingExtraError | ClusterError):
        print_message(f"error: {error}")
        return 1 if isinstance(error, ClusterError) else 2
    if isinstance(error, OSError) and error.filename is not None:
        print_message(f"error: {os.fsdecode(error.filename)}: {error.strerror}")
        mistakes = FileNotFoundError | IsADirectoryError | NotADirectoryError | PermissionError
        return 2 if isinstance(error, mistakes) else 1
    if isinstance(error, MemoryError):
        print_message(f"error: out of memory. {error}".rstrip())
    elif isinstance(error, sqlite3.Error):
        print_message(f"error: cannot use the run's database: {error}")
    else:
        print_message(
            f"error: {type(error).__name__}: {error}\nSet DASK_OPT_DEBUG=1 to see the traceback."
        )
    return 1


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """Batch systems and containers stop a job with SIGTERM: end as tidily as on Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
