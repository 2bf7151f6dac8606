"""A command's words, with a trial's values in their placeholders."""

import json
import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from dask_opt.workflows.tuning.worker._running_trial import RunningTrial

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_FLAG = re.compile(r"--?[A-Za-z_][\w.-]*")
#: What stands before the value in ``--depth=3``, ``model.depth=3`` and ``-d3``.
_KEY = re.compile(r"[-+]{0,2}[A-Za-z_][\w.-]*=|-[A-Za-z](?=\{)")
_EXPONENT = re.compile(r"-?[\d.]+[eE][-+]\d+")
_ABOUT_THE_TRIAL = ("trial", "seed", "directory", "params")


@dataclass(frozen=True)
class CommandLine:
    words: tuple[str, ...]
    #: The condition of each parameter, or None if it is always active. Equal ones go together.
    conditions: Mapping[str, object]

    def check(self, values: Mapping[str, list[Any]]) -> None:
        """Raise `ValueError` unless each placeholder takes all `values`, or can be dropped."""
        others: dict[str, list[Any]] = {
            "trial": [0],
            "seed": [0],
            "directory": [""],
            "params": [""],
        }
        for index, word in enumerate(self.words):
            for name, style in self._placeholders(word):
                for value in {**others, **values}[name]:
                    try:
                        _spell(value, style)
                    except (ValueError, TypeError) as error:
                        problem = f"{error}, so {{{name}:{style}}} cannot format {value!r}"
                        raise ValueError(problem) from None
                if self.conditions.get(name) is not None and not self._option_at(index):
                    raise ValueError(
                        f"{name!r} is conditional, and {word!r:.60} cannot be dropped safely from "
                        f"a trial that lacks it. Write '--{name}={{{name}}}' as one word, or pass "
                        "{params}, which is all of a trial's parameters as JSON"
                    )

    def fill(self, params: Mapping[str, Any], trial: RunningTrial) -> list[str]:
        """The words for one trial, without the options of its inactive parameters."""
        inactive = self.conditions.keys() - params.keys()
        dropped: set[int] = set()
        for index, word in enumerate(self.words if inactive else ()):
            if any(name in inactive for name, _ in self._placeholders(word)):
                dropped.update(self._option_at(index))
        kept = (word for index, word in enumerate(self.words) if index not in dropped)
        return [self._fill_word(word, params, trial) for word in kept]

    def _fill_word(self, word: str, params: Mapping[str, Any], trial: RunningTrial) -> str:
        def substitute(match: re.Match[str]) -> str:
            if match[1] is None:  # JSON has }} too, but never {{.
                return match[0][0] if "{{" in word else match[0]
            if not (placeholder := self._parse(match[1])):
                return match[0]
            name, style = placeholder
            if name in params:
                text = _spell(params[name], style)
                is_flag_like = match[0] == word and text.startswith("-")
                is_real = isinstance(params[name], float)
                return _without_exponent(text) if is_flag_like and is_real else text
            if name == "params":
                return json.dumps(dict(params))
            return format(
                str(trial.directory) if name == "directory" else _number(trial, name), style
            )

        return _PLACEHOLDER.sub(substitute, word)

    def _placeholders(self, word: str) -> list[tuple[str, str]]:
        found = (self._parse(match[1]) for match in _PLACEHOLDER.finditer(word) if match[1])
        return [each for each in found if each]

    def _parse(self, inside: str) -> tuple[str, str] | None:
        """The name and format of what stands in braces, or None if that is no placeholder."""
        name, _, style = (inside, "", "") if inside in self.conditions else inside.partition(":")
        if name in self.conditions or name in _ABOUT_THE_TRIAL:
            return name, style
        if name.isidentifier():
            known = ", ".join(dict.fromkeys([*_ABOUT_THE_TRIAL, *self.conditions]))
            raise ValueError(f"{{{inside}}} is none of {known}. To pass braces on, double them")
        return None

    def _option_at(self, index: int) -> tuple[int, ...]:
        """The words of the option whose value is in this word. Empty if that is in doubt."""
        before, word, after = ("", *self.words, "")[index : index + 3]
        conditions = [self.conditions.get(name) for name, _ in self._placeholders(word)]
        if not index or any(each != conditions[0] for each in conditions):
            return ()
        if _PLACEHOLDER.fullmatch(word):
            # In '--size {width} {height}' the flag may own the next word too.
            is_placeholder = _PLACEHOLDER.fullmatch(after) and after not in (
                "{params}",
                "{directory}",
            )
            has_more = is_placeholder or re.fullmatch(r"-?\.?\d[\d.e+-]*", after)
            return (index - 1, index) if _FLAG.fullmatch(before) and not has_more else ()
        # In '--set depth={depth}' the flag would be left without its value.
        may_be_a_value = _FLAG.fullmatch(before) and not word.startswith("-")
        rest = _PLACEHOLDER.sub("", word)
        is_one_option = _KEY.match(word) and not re.search(r"\s", rest) and rest.count("=") <= 1
        return (index,) if is_one_option and not may_be_a_value else ()


def has_placeholder(word: str) -> bool:
    return bool(_PLACEHOLDER.search(word))


def as_argument(choice: object) -> Any:
    """A named choice as text, a number or a tuple of these. None if a command cannot take it."""
    if isinstance(choice, tuple | list):
        parts = tuple(map(as_argument, choice))
        return None if None in parts else parts
    if isinstance(choice, bool):
        return choice
    if isinstance(choice, numbers.Real):
        return int(choice) if isinstance(choice, numbers.Integral) else float(choice)
    if isinstance(choice, str | os.PathLike):
        return "".join(os.fsdecode(choice))  # Plain text, also of a member of an enumeration.
    return None


def _number(trial: RunningTrial, name: str) -> int:
    return trial.seed if name == "seed" else trial.number


def _spell(value: Any, style: str) -> str:
    if isinstance(value, tuple | list):
        return ",".join(_spell(part, style) for part in value)
    if isinstance(value, bool):
        return str(value).lower()
    text = format(value, style)
    # YAML takes 1e-05 for text, and `bc` cannot read it.
    is_usual = isinstance(value, float) and math.isfinite(value) and 1e-20 <= abs(value) < 1e20
    return _without_exponent(text) if is_usual and not style else text


def _without_exponent(text: str) -> str:
    """The same number in plain digits: argparse takes -4e-05 for a flag, but not -0.00004."""
    if not _EXPONENT.fullmatch(text):
        return text
    digits = format(Decimal(text), "f")
    return digits if "." in digits else f"{digits}.0"
