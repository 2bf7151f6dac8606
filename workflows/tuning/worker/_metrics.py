"""What an objective returned, as named numbers. Whatever is no number never becomes one."""

import math
import reprlib
import sys
from collections.abc import Mapping
from typing import Any

from dask_opt.workflows.tuning.worker._running_trial import TrialFailure, warn

MAX_METRICS = 1000
MAX_NAME_LENGTH = 200


def as_metrics(returned: Any) -> dict[str, float]:
    """The metrics of a result. A bare number is named ``value``."""
    if (entries := _named_entries(returned)) is None:
        return {"value": _bare_value(returned)}
    metrics, left_out = {}, []
    for key, entry in entries:
        name, number = _printable(str(key)), as_number(entry)
        if number is None:
            left_out.append(f"{name!r:.60} is {_show(entry)}")
        elif name in metrics:
            raise TrialFailure(f"returned two metrics named {name!r:.60}")
        elif not 0 < len(name) <= MAX_NAME_LENGTH:
            left_out.append(f"{name!r:.60} is no name of 1 to {MAX_NAME_LENGTH} characters")
        else:
            metrics[name] = number
    if len(metrics) > MAX_METRICS:
        raise TrialFailure(
            f"returned {len(metrics):,} metrics, and a trial may have {MAX_METRICS:,}. "
            "Save the others in current_trial().directory"
        )
    if left_out:
        more = f"; and {len(left_out) - 10:,} more" * (len(left_out) > 10)
        text = f"left out of the metrics, which are numbers: {'; '.join(left_out[:10])}{more}"
        warn(text)
    return metrics


def as_number(value: Any) -> float | None:
    """A real number, or an array or tensor that holds just one. Else None."""
    if type(value) is float:
        return value
    try:
        # `item` turns a masked value into 0 and a date into a count of nanoseconds.
        if _is_masked(value) or getattr(getattr(value, "dtype", 0), "kind", "f") not in "biufO":
            return None
        if hasattr(value, "item"):
            value = value.item()
        elif hasattr(value, "numpy"):
            return as_number(value.numpy())
        # `float` would also parse text, in any of its types.
        is_numeric = hasattr(value, "__float__") or hasattr(value, "__index__")
        is_text = isinstance(value, str | bytes)
        return float(value) if is_numeric and not is_text and not _is_masked(value) else None
    except Exception:
        return None


def _bare_value(returned: Any) -> float:
    if (value := as_number(returned)) is None:
        raise TrialFailure(f"returned {_show(returned)}, which is not a number")
    if not math.isfinite(value):
        raise TrialFailure(f"returned {'NaN' if math.isnan(value) else value}")
    return value


def _named_entries(returned: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(returned, Mapping):
        return list(returned.items())
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return list(zip(returned._fields, returned, strict=True))
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(returned, pandas.Series):
        entries = list(returned.items())
        if not all(isinstance(name, str) for name, _ in entries):
            return None
        # Like any array of one element, a Series of one is also a bare number.
        return (
            list({**dict(entries), "value": entries[0][1]}.items())
            if len(entries) == 1
            else entries
        )
    return None


def _is_masked(value: Any) -> bool:
    masked_arrays = sys.modules.get("numpy.ma")
    return bool(masked_arrays and masked_arrays.isMaskedArray(value) and value.mask.any())


def _show(value: Any) -> str:
    return "a masked value" if _is_masked(value) else " ".join(reprlib.repr(value).split())


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
