"""An external program as an objective."""

import os
import re
import select
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dask_opt.workflows.tuning.worker._child_process import describe_exit
from dask_opt.workflows.tuning.worker._command_line import CommandLine, has_placeholder
from dask_opt.workflows.tuning.worker._printed_result import (
    MAX_RESULT_CHARACTERS,
    LastResult,
    PatternResult,
    plain_text,
    read_report,
)
from dask_opt.workflows.tuning.worker._running_trial import TrialFailure, current_trial


@dataclass(frozen=True)
class Command:
    """Runs a program without a shell, and reads its result and reports from standard output."""

    line: CommandLine
    #: A regular expression whose groups are the result.
    pattern: str | None = None

    def load(self) -> "Command":
        """Make sure that the program exists, before any trial is blamed for its absence."""
        program = _program(self.line.words[0])
        if not has_placeholder(program) and not shutil.which(program):
            raise TrialFailure(f"the program {program!r} is missing or not executable")
        os.environ.setdefault("PYTHONUNBUFFERED", "1")  # Else reports would come at the end.
        return self

    def __call__(self, params: Mapping[str, Any]) -> float | dict[Any, Any]:
        trial = current_trial()
        program, *arguments = self.line.fill(params, trial)
        reader = LastResult() if self.pattern is None else PatternResult(self.pattern)
        with subprocess.Popen(
            [_program(program), *arguments],
            executable=_find_program(_program(program)),
            stdout=subprocess.PIPE,
        ) as process:
            try:
                for line in map(plain_text, _lines(process)):
                    if report := read_report(line):
                        trial.report(*report)
                    reader.feed(line)
            except BaseException:
                process.kill()
                raise
        if process.returncode:
            raise TrialFailure(f"the command {describe_exit(process.returncode)}")
        return reader.result()


def _program(word: str) -> str:
    return sys.executable if word == "python" and not _find_program(word) else word


@lru_cache
def _find_program(word: str) -> str | None:
    """As a shell does, search the path only once for each program."""
    return shutil.which(word)


def _lines(process: "subprocess.Popen[bytes]") -> Iterator[bytes]:
    """The lines of a process's output, which is also passed on as the trial's own."""
    assert process.stdout is not None
    rest = b""
    while True:
        # A child that it left in the background may keep the pipe open long after it has ended.
        ended = process.poll() is not None
        ready = select.select([process.stdout], [], [], 0 if ended else 0.2)[0]
        data = os.read(process.stdout.fileno(), 1 << 20) if ready else b""
        sys.stdout.buffer.write(data)
        first, *others = re.split(rb"[\r\n]", data)
        *lines, rest = [rest + first, *others]
        if len(rest) > MAX_RESULT_CHARACTERS:
            rest = rest[:40] + b"\xff"  # What it began as, and certainly unreadable.
        last = ended or (ready and not data)
        yield from [*lines, rest] if last else lines
        if last:
            return
