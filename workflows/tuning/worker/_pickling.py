"""Pickling an objective, and noting what it needs: modules, and definitions of the script."""

import dis
import functools
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from dask_opt import InputError
from dask_opt.workflows.tuning.worker._script import ScriptDefinitions, cached_again, load_in_script

#: Of one definition that the objective does not refer to, with the data that it holds.
_MAX_SPARE_BYTES = 200_000
_CACHED = type(functools.cache(abs))
#: These are handles to something on a cluster, and need a client.
_OF_A_CLUSTER = (
    "Future",
    "Client",
    "Actor",
    "Variable",
    "Queue",
    "Semaphore",
    "Event",
    "MultiLock",
)


class _Pickler(cloudpickle.Pickler):
    """Writes the objects of `by_name` as references to ``__main__``, and at most `most` bytes."""

    def __init__(self, by_name: Mapping[str, Any] | None = None, most: int | None = None) -> None:
        self.buffer = io.BytesIO() if most is None else _LimitedBuffer(most)
        self._names = {id(value): name for name, value in (by_name or {}).items()}
        distributed = sys.modules.get("distributed")
        self._refused = tuple(
            getattr(distributed, n) for n in _OF_A_CLUSTER if hasattr(distributed, n)
        )
        super().__init__(self.buffer)

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._names:
            return self._names[id(value)]
        if issubclass(type(value), self._refused):
            raise InputError(
                f"the objective holds a Dask {type(value).__name__}, but a trial runs in a process "
                "of its own, which has no client and cannot reach futures or persisted data. Hold "
                "the data itself, from .compute() or .result(); or a collection that is not "
                "persisted; or read the data from a file inside the objective"
            )
        if type(value) is _CACHED and value.__module__ == "__main__":  # It pickles only by name.
            return cached_again, (value.__wrapped__, value.cache_parameters())  # type: ignore[attr-defined]
        return super().reducer_override(value)


class _LimitedBuffer(io.BytesIO):
    def __init__(self, most: int) -> None:
        self._most = most

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > self._most:
            raise pickle.PicklingError("too large")
        return super().write(data)


class ObjectivePickler(_Pickler):
    """Pickles a loader so that it first installs the script's definitions. It is used once."""

    def __init__(self, *, whole_script: bool) -> None:
        super().__init__()
        #: Those that the pickle will import when it is loaded or run.
        self.modules: set[str] = set()
        #: The functions and classes that travel by value.
        self.by_value: list[Any] = []
        self._script = _script_definitions()
        self._ids = set(map(id, self._script.values()))
        self._used: set[int] = set()
        self._whole_script = whole_script

    def pickle_loader(self, load: Callable[[], Any]) -> bytes:
        # The pickler stands in for the definitions, which it knows once it has been through `load`.
        self.dump(partial(load_in_script, load, self))  # type: ignore[arg-type]
        return self.buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if value is self:
            return ScriptDefinitions, self._definitions()
        if id(value) in self._ids:
            self._used.add(id(value))
        if isinstance(value, CodeType):
            for step in dis.get_instructions(value):
                if step.opname == "IMPORT_NAME":
                    self.modules.add(imported := step.argval)
                elif step.opname == "IMPORT_FROM":
                    self.modules.add(f"{imported}.{step.argval}")
        name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if isinstance(name, str) and name != "__main__":
            self.modules.add(name)
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, FunctionType | type):
            self.by_value.append(value)
        return reduced

    def _definitions(self) -> tuple[Any, ...]:
        used = {name: each for name, each in self._script.items() if id(each) in self._used}
        spare = {name: each for name, each in self._script.items() if name not in used}
        if not spare or not self._whole_script:
            return (used,)
        return used, [pickle_definitions(spare, used, _MAX_SPARE_BYTES)]


def pickle_definitions(
    definitions: Mapping[str, Any],
    by_name: Mapping[str, Any] | None = None,
    most: int | None = None,
) -> tuple[list[str], bytes]:
    """The names of those that can be pickled in `most` bytes each, and the pickle of their dict."""

    def dump(value: object, most: int | None) -> bytes | None:
        with suppress(Exception):
            pickler = _Pickler(by_name, most)
            pickler.dump(value)
            return pickler.buffer.getvalue()
        return None

    if pickled := dump(dict(definitions), most):
        return list(definitions), pickled
    fit = {name: each for name, each in definitions.items() if dump(each, most)}
    pickled = dump(fit, None)
    return (list(fit), pickled) if pickled else ([], b"")


def _script_definitions() -> dict[str, Any]:
    """The functions and classes that the user's script or notebook defines, decorated ones too."""
    found = {}
    for name, value in list(vars(sys.modules["__main__"]).items()):
        with suppress(Exception):
            if callable(value) and (value.__module__, value.__qualname__) == ("__main__", name):
                found[name] = value
    return found
