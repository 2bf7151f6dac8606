"""Digests of data and estimators that are the same in every process.

A hash of a pickle would not do. It changes with a table's layout in memory, with the order of a
set, and with which equal strings happen to be one object.
"""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from scipy import sparse, stats
from sklearn.base import BaseEstimator

#: These change how an estimator runs, and not what it learns.
_NO_EFFECT = frozenset({"n_jobs", "verbose", "memory"})
_CHUNK_BYTES = 2**24


def fingerprint(value: Any) -> str:
    """A digest of what `value` holds."""
    digest = hashlib.sha256()
    for piece in _pieces(value, ()):
        digest.update(b"%d:" % len(piece) + piece)
    return digest.hexdigest()[:32]


def _pieces(value: Any, ancestors: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item() if value.itemsize <= 8 else str(value)
    if value is None or type(value) in (str, int, float, bool, complex):
        yield repr(value).encode()
    elif isinstance(value, bytes):
        yield value
    elif id(value) in ancestors:
        yield b"cycle"
    elif _is_dense(value) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        rows = np.atleast_1d(value)
        step = max(1, _CHUNK_BYTES // max(1, rows[:1].nbytes))
        yield from (rows[start : start + step].tobytes() for start in range(0, len(rows), step))
    else:
        yield b"("
        for part in _parts(value):
            yield from _pieces(part, (*ancestors, id(value)))
        yield b")"


def _is_dense(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value)


def _parts(value: Any) -> Any:
    """The simpler values that make up `value`."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: fingerprint(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, type | ModuleType):
        return [getattr(value, "__qualname__", value.__name__)]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, BaseEstimator):
        return [type(value), {k: v for k, v in vars(value).items() if k not in _NO_EFFECT}]
    if isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return [value.dist.name, value.args, value.kwds]
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return [value.name, value.ppf(np.linspace(0.05, 0.95, 19)).round(9)]
    return _table_parts(value) or _pickled_parts(value)


def _table_parts(value: Any) -> list[Any] | None:
    if _is_dense(value):
        return [value.shape, value.ravel().tolist()]
    if sparse.issparse(value):
        rows = sparse.csr_array(value, copy=True)
        rows.sum_duplicates()
        return [rows.shape, rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data]
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame):
        return ["table", *value.items()]
    if pandas and isinstance(value, pandas.Series):
        return [str(value.dtype), value.to_numpy()]
    if hasattr(value, "__array__") and not isinstance(value, np.ndarray | np.generic):
        return [list(getattr(value, "columns", ())), np.asarray(value)]
    return None


def _function_parts(function: FunctionType) -> list[Any]:
    """A module's function is known by its name. A script's or notebook's may have been edited."""
    name = function.__qualname__
    if function.__module__ != "__main__" and "<" not in name:
        return [name]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [name, function.__code__, function.__defaults__, function.__kwdefaults__, cells]


def _pickled_parts(value: Any) -> list[Any]:
    """What pickle would keep of an object, or only its class if it cannot be pickled."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return [type(value), getattr(value, "__name__", None)]
    if isinstance(reduced, str):
        return [reduced]
    return [type(value), *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
