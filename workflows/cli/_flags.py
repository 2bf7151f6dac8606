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


def _flag(name: str, kind: Any, metavar: str, text: str, **more: Any) -> inspect.Parameter:
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text, **more)
    return _keyword(name, Annotated[kind | None, flag], None)


def _switch(name: str, text: str) -> inspect.Parameter:
    flag = typer.Option(f"--{name.replace('_', '-')}", help=text)
    return _keyword(name, Annotated[bool, flag], False)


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

        parameters = [*own, *(flag for flag in _JOB_FLAGS if flag.name in added)]
        vars(flagged)["__signature__"] = signature.replace(parameters=parameters)
        flagged.__annotations__ = {p.name: p.annotation for p in parameters}
        return flagged

    return decorate
