"""Finding a command's result in what it prints.

A result that cannot be read must never give way to an earlier number of the log. So each line
that looks like a result replaces the one before it, whether or not it can be read.
"""

import ast
import json
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

from dask_opt.workflows.tuning.worker._running_trial import TrialFailure, warn

MAX_RESULT_CHARACTERS = 1 << 20

_TERMINAL_CODES = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|[ -/]*[0-~])|[\0\a\x0f\ufeff]"
)
_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[edq][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"{_DECIMAL}|[-+]?(?:nan|inf|infinity)", re.I)
#: Fortran leaves out the letter before an exponent of three digits.
_LONG_EXPONENT = re.compile(r"([-+]?[0-9]?\.[0-9]{3,})([-+][0-9]{3})")
#: One number as R, NumPy, PyTorch, JAX and TensorFlow print it.
_WRAPPED = re.compile(
    r"\[1\]\s+(\S+)|\[+\s*([^\s\[\],]+)\s*\]+"
    r"|(?:(?:np|numpy)\.(?:float|int)\d+|tensor|[aA]rray|tf\.Tensor)"
    r"\(\[*([^\s\[\],()]+)\]*(?:,\s*\w+=.*)?\)"
)
#: What programs print in place of a number. Fortran fills a field that is too narrow with stars.
_MISSING = (
    r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\)|32)?|inf(?:inity|32)?|∞)|<na>|#?n/a|na(?:_real_)?|nat|none"
    r"|null|nil|nothing|missing|masked|undef(?:ined)?|numeric\(0\)|--|\*{1,26}"
)
_VALUE = rf"(?:[-+]?[.,]?\d[^\s:;()\[\]]*+|(?:{_MISSING})(?![\w*-]))"
_VALUES = re.compile(rf"[\s(\[\"']*+(?:{_VALUE}[\s,;±()\[\]\"']*+)++|\[\]|true|false", re.I)
_ANY_VALUE = re.compile(rf"(?<![\w.]){_VALUE}", re.I)
_LABELLED = re.compile(
    r"[\w .-]{0,40}(?:loss|error|result|score|accuracy|objective|value|metric|cost|reward)"
    rf"\w{{0,20}}\s*[:= ]\s*(?=\S*[^\d\s])({_VALUE})",
    re.I,
)
_REPORT = re.compile(r"report\s+(\S+)\s+(\S+)")
_REMEDY = "Print the result last and alone on its line, or give a pattern such as 'loss: (\\S+)'"


def read_number(text: str) -> float | None:
    """The number that `text` is, with nothing else, or None."""
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[wrapped.lastindex or 0]
    if _NUMBER.fullmatch(text):
        return float(re.sub("[dDqQ]", "e", text))
    parts = _LONG_EXPONENT.fullmatch(text)
    return float(f"{parts[1]}e{parts[2]}") if parts else None


def read_report(line: str) -> tuple[float, float] | None:
    """The step and value of ``report STEP VALUE``. A value such as ``NA`` is NaN."""
    report = _REPORT.fullmatch(line.strip())
    if not report or (step := read_number(report[1])) is None or not math.isfinite(step):
        return None
    value = read_number(report[2])
    return step, math.nan if value is None else value


def plain_text(line: bytes) -> str:
    """A line as a terminal shows it: without colour codes, and with a plain minus sign."""
    return _TERMINAL_CODES.sub("", line.decode(errors="replace")).replace("\u2212", "-").rstrip()


def check_pattern(pattern: str) -> None:
    """Raise `ValueError` unless the pattern says which part of a line is which number."""
    try:
        compiled = re.compile(pattern)
    except (re.error, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"the pattern {pattern!r:.60} is no regular expression: {error}") from None
    if not isinstance(pattern, str) or (compiled.groups != 1 and not compiled.groupindex):
        raise ValueError(
            f"the pattern {pattern!r:.60} must have one group around the number, as in "
            "'loss: (\\S+)', or a named one for each metric, as in 'loss: (?P<loss>\\S+)'"
        )


@dataclass(frozen=True)
class _Unreadable:
    line: str

    def __repr__(self) -> str:
        return f"{self.line!r:.80}"


class LastResult:
    """Takes the last number or JSON object that stands alone."""

    def __init__(self) -> None:
        self._result: float | dict[Any, Any] | _Unreadable | None = None
        #: The last line of text since the result.
        self._after = ""
        #: The lines so far of an object that is spread over several.
        self._open: list[str] = []
        self._open_size = 0

    def feed(self, line: str) -> None:
        if not (text := line.strip()) or self._continue_object(line):
            return
        if (number := read_number(text)) is not None:
            self._take(number)
        elif re.match(r"\{\s*(?:[\"'}]|$)", text):
            self._start_object(text)
        elif _VALUES.fullmatch(text) or _WRAPPED.fullmatch(text) or self._contradicts(text):
            self._take(_Unreadable(text))
        else:
            self._after = text

    def result(self) -> float | dict[Any, Any]:
        if self._result is None:
            if _ANY_VALUE.search(self._after):
                warn(f"the command's last line was {self._after!r:.80}. {_REMEDY}")
            raise TrialFailure("the command printed no line with a number and nothing else")
        if isinstance(self._result, _Unreadable):
            raise TrialFailure(
                f"the command printed {self._result}, which is neither one number nor one JSON "
                f"object. {_REMEDY}"
            )
        if self._after:
            warn(
                f"{self._result!r:.80} was taken for the result, though the command went on to "
                f"print {self._after!r:.80}. {_REMEDY}"
            )
        return self._result

    def _take(self, result: float | dict[Any, Any] | _Unreadable) -> None:
        self._result, self._after = result, ""

    def _contradicts(self, text: str) -> bool:
        """Whether a line such as ``loss: 0.12`` names another result than the bare number."""
        labelled = isinstance(self._result, float) and _LABELLED.fullmatch(text)
        if not labelled:
            return False
        number = read_number(labelled[1])
        # It may be the same result again, rounded for the reader.
        digits = len(labelled[1].partition(".")[2])
        return number not in (self._result, round(self._result, digits))  # type: ignore[arg-type]

    def _start_object(self, text: str) -> None:
        if (found := _read_object(text)) is None:
            self._open, self._open_size = [text], len(text)
            self._take(_Unreadable(text))
        elif isinstance(self._result, float) and found and all(map(_is_prose, found.values())):
            self._after = text  # A line of a log that is kept in JSON.
        else:
            self._take(found)

    def _continue_object(self, line: str) -> bool:
        if not self._open:
            return False
        closed = self._open[-1].endswith("}") and len(self._open) == 1
        self._open_size += len(line)
        if closed or line[0] not in " \t\"'}]":
            self._open = []
            return False
        if self._open_size <= MAX_RESULT_CHARACTERS:
            self._open.append(line)
            if line.endswith("}") and (found := _read_object("\n".join(self._open))) is not None:
                self._open = []
                self._take(found)
        return True


class PatternResult:
    """Takes each group of the user's pattern from the last line that has it."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)
        self._groups: list[str | int] = [*self._pattern.groupindex] or [1]
        self._found: dict[Any, float | _Unreadable] = {}

    def feed(self, line: str) -> None:
        # A pattern such as 'loss: ([0-9.]+)' passes over 'loss: nan', which must count too.
        matches = list(self._pattern.finditer(line))
        for stand_in in () if matches else ("0.0", "0"):
            if match := self._pattern.search(_ANY_VALUE.sub(stand_in, line)):
                groups = [group for group in self._groups if match[group] is not None]
                self._found.update(dict.fromkeys(groups, _Unreadable(line)))
        for match in matches:
            for group in self._groups:
                if match[group] is not None:
                    number = _whole_number(line, *match.span(group))
                    self._found[group] = _Unreadable(line) if number is None else number

    def result(self) -> float | dict[Any, Any]:
        pattern = self._pattern.pattern
        if not self._found:
            raise TrialFailure(f"no line of the command's standard output matches '{pattern}'")
        if isinstance(value := self._found.get(1), _Unreadable):
            raise TrialFailure(f"the pattern '{pattern}' finds no whole number in {value}")
        return self._found if value is None else value


def _whole_number(line: str, start: int, end: int) -> float | None:
    """The number at this place, unless it is a part of a longer one, as 1.2 is of 1.2e-05."""
    text = line[start:end]
    start += len(text) - len(text.lstrip())
    text = text.strip().rstrip(",;")
    text = text.removesuffix(".") if read_number(text) is None else text
    before, after = line[:start], line[start + len(text) :]
    goes_on = re.match(r"\.?\d|[edq][-+]?\d|[-+]\d{3}|\.?#", after, re.I)
    has_comma = "." not in text and re.match(r",\d", after)
    began_earlier = re.search(
        r"(?:\d\.?|(?<![\w-])-|(?<![\w.])\.|[\d.][edq][-+]?)$", before[-4:], re.I
    )
    return None if goes_on or has_comma or began_earlier else read_number(text)


def _read_object(text: str) -> dict[Any, Any] | None:
    """A JSON object, or a dict as Python prints it."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        try:
            with warnings.catch_warnings(action="ignore"):
                found = ast.literal_eval(re.sub(r"np\.(?:float|int)\d+\(", "(", text))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return None
    return found if isinstance(found, dict) else None


def _is_prose(value: object) -> bool:
    return isinstance(value, str) and not _VALUES.fullmatch(value)
