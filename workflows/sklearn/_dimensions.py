"""One list or distribution of scikit-learn's, as a parameter that a study can store."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real as Number
from typing import Any

import numpy as np
from scipy import stats

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Ordinal, Parameter, Real

#: Longer lists are searched by position: numbers in their order, other objects as they come.
_MOST_NUMBERS, _MOST_CHOICES = 256, 100
#: So much of its probability is cut from an end of a distribution that has no bound.
_TAIL = 1e-3
#: And so much at a bound. A draw never hits it, so `uniform(0, 4)` is fine for what cannot be 0.
_EDGE = 1e-6
_LABEL_LENGTH = 80


@dataclass(frozen=True)
class Dimension:
    """What the optimiser searches, and how one of its values becomes the estimator's."""

    parameter: Parameter
    decode: Callable[[Any], Any] = lambda value: value
    #: What the searched number is, where it is not the value: ``quantile`` or ``position``.
    unit: str | None = None


def read_dimension(entry: Any) -> Dimension:
    """The dimension of one entry of a space."""
    if isinstance(entry, Parameter):
        return Dimension(entry)
    if hasattr(entry, "rvs"):
        return _from_distribution(entry)
    if isinstance(entry, str | bytes | Mapping | set | frozenset) or not np.iterable(entry):
        raise InputError(
            "must be a list, a SciPy distribution, or a Real, Integer, Ordinal or Categorical, "
            f"not {entry!r:.60}. A single value goes in a list too"
        )
    if isinstance(entry, range) and len(entry) > _MOST_NUMBERS:
        low, high = sorted((entry[0], entry[-1]))
        return Dimension(Integer(low, high, step=abs(entry.step)))
    return _from_list(list(entry))


def labelled(parameter: Categorical | Ordinal) -> Dimension:
    """`parameter` with a label in place of each choice, if a study could not store them."""
    if all(map(_is_plain, parameter.choices)):
        return Dimension(parameter)
    return _with_labels(type(parameter), parameter.choices, parameter.when)


def _from_list(values: Iterable[Any]) -> Dimension:
    distinct = list({_identity(value): value for value in values}.values())
    if not distinct:
        raise InputError("the list is empty")
    numbers = sorted(filter(_is_number, distinct))
    others = [value for value in distinct if not _is_number(value)]
    # In a list such as [2, 4, 8, 16, None], the order is worth more than the one odd value.
    is_ordered = len(numbers) > max(1, 3 * len(others))
    choices = numbers + others if is_ordered else distinct
    if len(choices) > (_MOST_NUMBERS if is_ordered else _MOST_CHOICES):
        return Dimension(Integer(0, len(choices) - 1), choices.__getitem__, "position")
    kind = Ordinal if is_ordered else Categorical
    # 1 and 1.0 are equal, but as `max_features` they mean one feature and all of them.
    if all(map(_is_plain, choices)) and len(set(choices)) == len(choices):
        return Dimension(kind(choices), dict(zip(choices, choices, strict=True)).__getitem__)
    return _with_labels(kind, choices)


def _with_labels(
    kind: type[Categorical | Ordinal], choices: Sequence[Any], when: Any = None
) -> Dimension:
    by_label = _by_label(choices)
    if kind is Categorical:
        # Named objects can stand in another parameter's `when`, unless two of them are equal.
        with suppress(InputError):
            return Dimension(Categorical.named(by_label, when=when), by_label.__getitem__)
    return Dimension(kind(list(by_label), when=when), by_label.__getitem__)


def _from_distribution(distribution: Any) -> Dimension:
    family = getattr(distribution, "dist", distribution)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        # The seed is fixed, so that a study's space is the same when it resumes.
        rng = np.random.RandomState(0)
        return _from_list([distribution.rvs(random_state=rng) for _ in range(_MOST_NUMBERS)])
    try:
        low, high = map(float, distribution.support())
    except TypeError as error:
        raise InputError(f"the distribution needs one number for each argument: {error}") from None
    if math.isnan(low):
        raise InputError(f"the arguments of {family.name} are not valid")
    first = _EDGE if math.isfinite(low) else _TAIL
    last = 1 - (_EDGE if math.isfinite(high) else _TAIL)
    if isinstance(family, stats.rv_discrete):
        if family.name == "randint" and high > low:
            return Dimension(Integer(int(low), int(high)))
        values = distribution.ppf(np.linspace(first, last, _MOST_NUMBERS))
        return _from_list((values.astype(int) if (values % 1 == 0).all() else values).tolist())
    is_log = family.name in ("loguniform", "reciprocal") and low > 0
    is_log = is_log and math.isclose(distribution.median(), math.sqrt(low * high))  # No `loc`.
    if is_log or family.name == "uniform":
        ends = distribution.ppf([first, last])
        return Dimension(
            Real(*(_shorten(end, min(end - low, high - end)) for end in ends), log=is_log)
        )
    return Dimension(Real(first, last), lambda q: float(distribution.ppf(q)), "quantile")


def _shorten(number: float, margin: float) -> float:
    """`number` with few digits, and moved by less than `margin`."""
    return round(float(number), 1 - math.floor(math.log10(margin))) if margin > 0 else number


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool) and abs(value) <= 1e300  # type: ignore[operator]


def _is_plain(value: Any) -> bool:
    """Whether a study can store it as it is."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    if isinstance(value, np.generic):
        value = value.item()
    return (
        value is None
        or type(value) in (str, bool)
        or (type(value) in (int, float) and _is_number(value))
    )


def _identity(value: Any) -> object:
    """The same for two values only if one of them can stand for both."""
    return repr(value) if _is_plain(value) else id(value)


def _by_label(choices: Sequence[Any]) -> dict[str, Any]:
    labels = [describe(choice) for choice in choices]
    counts = Counter(labels)
    return {
        label if counts[label] == 1 else f"{label} #{number}": choice
        for number, (label, choice) in enumerate(zip(labels, choices, strict=True))
    }


def describe(value: Any) -> str:
    """A short name of an object on one line, without the addresses that differ in each process."""
    text = value if isinstance(value, str) else getattr(value, "__name__", None) or repr(value)
    text = " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", str(text)).split()) or "''"
    return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"
