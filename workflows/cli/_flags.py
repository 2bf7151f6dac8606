"""The flags that commands share, declared once."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., int]
JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON object a line on standard output.")
]


def option(metavar: str, text: str, *names: str) -> Any:
    """A flag that takes a value, and whose help `text` states the default itself."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def _flag(
    name: str, kind: Any, metavar: str, text: str, alias: str = "", **more: Any
) -> inspect.Parameter:
    names = filter(None, [f"--{name.replace('_', '-')}", alias])
    flag = typer.Option(*names, metavar=metavar, help=text, **more)
    return _keyword(name, Annotated[kind | None, flag], None)


def _switch(name: str, text: str) -> inspect.Parameter:
    flag = typer.Option(f"--{name.replace('_', '-')}", help=text)
    return _keyword(name, Annotated[bool, flag], False)


def _either(name: str, text: str) -> inspect.Parameter:
    word = name.replace("_", "-")
    flag = typer.Option(f"--{word}/--no-{word}", help=text, show_default=False)
    return _keyword(name, Annotated[bool | None, flag], None)


def _keyword(name: str, annotation: Any, default: object) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


_TLS_FLAGS = [
    _flag("tls_ca", Path, "FILE", "TLS: the authority's certificate.", envvar="DASK_OPT_TLS_CA"),
    _flag("tls_cert", Path, "FILE", "TLS: this client's certificate.", envvar="DASK_OPT_TLS_CERT"),
    _flag("tls_key", Path, "FILE", "TLS: this client's private key.", envvar="DASK_OPT_TLS_KEY"),
]
_JOB_FLAGS = [
    _flag("out", str, "DIR", "The run's directory, by default under runs/. Reuse it to resume."),
    _flag("workers", int, "N", "Local worker processes. By default one for each core."),
    _flag("threads", int, "N", "Threads in each local worker. By default 1."),
    _flag("memory_limit", str, "SIZE", "Memory of each local worker, such as 2GB."),
    _flag("scheduler", str, "ADDRESS", "Use this Dask cluster in place of a local one."),
    *_TLS_FLAGS,
    _flag("dashboard", str, "[HOST:]PORT", "Where to serve the page. By default on loopback."),
    _switch("no_dashboard", "Serve no live page."),
    _keyword("json", JsonFlag, False),
]
_TABLE_FLAGS = [
    _either("header", "Whether the first row names the columns."),
    _either("row_names", "Whether the first column names the rows."),
    _flag("delimiter", str, "CHAR", "The separator, or tab or space.", alias="--separator"),
    _flag("decimal", str, ".|,", "The decimal mark."),
    _flag("encoding", str, "NAME", "Of text that is not Unicode, such as cp1252."),
]
_MATRIX_FLAGS = [
    *_TABLE_FLAGS,
    _flag("index_base", int, "0|1", "The number of the first row in a list of entries."),
    _either("triangle", "Whether the file holds one triangle, which is then mirrored."),
    _flag("format", str, "NAME", "Where the file does not tell: dense, triplets, mtx, ..."),
]


def table_flags(command: Command) -> Command:
    """Add the flags that say how a table is laid out. They are the keywords of `ReadOptions`."""
    return with_flags(*(flag.name for flag in _TABLE_FLAGS))(command)


def matrix_flags(command: Command) -> Command:
    """Like `table_flags`, for a command that reads matrices."""
    return with_flags(*(flag.name for flag in _MATRIX_FLAGS))(command)


def job_command(command: Command) -> Command:
    """Add all the shared flags to a command, which gets those given as ``**options``."""
    return with_flags(*(flag.name for flag in _JOB_FLAGS))(command)


def with_flags(*names: str) -> Callable[[Command], Command]:
    """Like `job_command`, for some of the flags."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = set(names) - {parameter.name for parameter in own}

        @functools.wraps(command)
        def flagged(**values: Any) -> int:
            if values.pop("no_dashboard", False):
                values["dashboard"] = False
            unset = {name for name in added if values.get(name) is None}
            return command(**{name: value for name, value in values.items() if name not in unset})

        parameters = [*own, *(flag for flag in _MATRIX_FLAGS + _JOB_FLAGS if flag.name in added)]
        vars(flagged)["__signature__"] = signature.replace(parameters=parameters)
        flagged.__annotations__ = {p.name: p.annotation for p in parameters}
        return flagged

    return decorate
