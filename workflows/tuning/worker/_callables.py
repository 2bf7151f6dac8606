"""Objectives that are named and not given: a function in a module, and an external command."""

import importlib
import os
import re
import select
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from dask_opt.workflows.tuning.worker._child_process import describe_exit
from dask_opt.workflows.tuning.worker._running_trial import current_trial
from dask_opt.workflows.tuning.worker._trial_main import TrialFailure

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_MAX_LINE_BYTES = 1 << 16
_REPORT = re.compile(r"report\s+(\S+)\s+(\S+)")


def load_callable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable needs no loading beyond its unpickling."""
    return function


def load_function(reference: str, args: Mapping[str, Any]) -> Callable[..., Any]:
    """The function that ``module:name`` names, with these keyword arguments."""
    module, _, name = reference.partition(":")
    function: Any = reduce(getattr, name.split("."), importlib.import_module(module))
    return partial(function, **args)


@dataclass(frozen=True)
class Command:
    """Runs a program without a shell. Its value is the last line that it prints with a number.

    The number stands alone on its line of standard output. ``report STEP VALUE`` is a report.
    """

    words: tuple[str, ...]

    def load(self) -> "Command":
        """Make sure that the program exists, before any trial is blamed for its absence."""
        program = self._program(self.words[0])
        if not _PLACEHOLDER.search(program) and not shutil.which(program):
            raise TrialFailure(f"the program {program!r} is missing or not executable")
        return self

    def fill(self, params: Mapping[str, Any]) -> list[str]:
        """The words with values in their placeholders. Raises `ValueError` for a wrong one."""
        trial = current_trial()
        values = {"trial": trial.number, "seed": trial.seed, **params}
        return [_fill(word, values) for word in self.words]

    def __call__(self, params: Mapping[str, Any]) -> float:
        trial = current_trial()
        program, *arguments = self.fill(params)
        process = subprocess.Popen(
            [self._program(program), *arguments],
            stdout=subprocess.PIPE,
            env={"PYTHONUNBUFFERED": "1", **os.environ},  # Else reports would come at the end.
        )
        value = None
        with process:
            try:
                for line in _lines(process):
                    with suppress(ValueError):
                        if report := _REPORT.fullmatch(line):
                            trial.report(float(report[1]), float(report[2]))
                        elif "_" not in line:  # Python alone reads 1_2 as twelve.
                            value = float(line)
            except BaseException:
                process.kill()
                raise
        if process.returncode:
            raise TrialFailure(f"the command {describe_exit(process.returncode)}")
        if value is None:
            raise TrialFailure("the command printed no line with a number and nothing else")
        return value

    @staticmethod
    def _program(word: str) -> str:
        return sys.executable if word == "python" and not shutil.which(word) else word


def _fill(word: str, values: Mapping[str, Any]) -> str:
    def substitute(match: re.Match[str]) -> str:
        if match[1] is None:  # JSON has }} too, but never {{.
            return match[0][0] if "{{" in word else match[0]
        name, _, style = (match[1], "", "") if match[1] in values else match[1].partition(":")
        if name in values:
            value = values[name]
            return str(value).lower() if isinstance(value, bool) else format(value, style)
        if name.isidentifier():
            raise ValueError(
                f"{match[0]} is none of {', '.join(values)}. To pass braces on, double them"
            )
        return match[0]

    return _PLACEHOLDER.sub(substitute, word)


def _lines(process: "subprocess.Popen[bytes]") -> Iterator[str]:
    """The lines of a process's output, which is also passed on as the trial's own."""
    assert process.stdout is not None
    rest = b""
    while True:
        # A child that it left in the background may keep the pipe open long after it has ended.
        ended = process.poll() is not None
        ready = select.select([process.stdout], [], [], 0 if ended else 0.2)[0]
        data = os.read(process.stdout.fileno(), 1 << 20) if ready else b""
        sys.stdout.buffer.write(data)
        *lines, rest = re.split(rb"[\r\n]", rest + data)
        if len(rest) > _MAX_LINE_BYTES:
            rest = b"..."
        last = ended or (ready and not data)
        for line in [*lines, rest] if last else lines:
            yield line.decode(errors="replace").strip()
        if last:
            return
