"""Sending a vector once when several passes in a row need it.

Newton's multipliers stay the same through all the products of a step. Each worker keeps the
vectors of its last pass, so the driver only names those that come again.
"""

import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class _Named:
    """An argument that workers keep. It has no value if they are thought to have it."""

    name: str
    value: Any = None


class SentVectors:
    """The driver's record of the last pass's arrays."""

    def __init__(self) -> None:
        self._sent: list[tuple[tuple[Any, ...], str]] = []

    def forget(self) -> None:
        self._sent = []

    def pack(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """`args`, without the values of the arrays that the last pass had too."""
        before, self._sent = self._sent, []

        def pack_one(array: Any) -> _Named:
            # A copy of the bits, since solvers change their arrays in place.
            content = array.dtype, array.shape, array.tobytes()
            known = next((name for other, name in before if other == content), None)
            named = _Named(known) if known else _Named(uuid.uuid4().hex, array)
            self._sent.append((content, named.name))
            return named

        return tuple(pack_one(arg) if type(arg) is np.ndarray else arg for arg in args)


class KeptVectors:
    """A worker's arrays of its last pass."""

    def __init__(self) -> None:
        self._kept: dict[str, Any] = {}

    def unpack(self, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
        """The arguments as they were before `SentVectors.pack`, or None if one is not here."""
        self._kept = {
            arg.name: self._kept.get(arg.name) if arg.value is None else arg.value
            for arg in args
            if isinstance(arg, _Named)
        }
        if any(value is None for value in self._kept.values()):
            return None
        return tuple(self._kept[arg.name] if isinstance(arg, _Named) else arg for arg in args)
