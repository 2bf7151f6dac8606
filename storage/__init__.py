"""Everything on disk: matrices in many formats, the zarr matrix store, and runs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_opt.storage._bins import Bins as Bins
    from dask_opt.storage._detect import find_matrices as find_matrices
    from dask_opt.storage._labelled import LabelledMatrix as LabelledMatrix
    from dask_opt.storage._labelled import MatrixInfo as MatrixInfo
    from dask_opt.storage._read import convert_matrix as convert_matrix
    from dask_opt.storage._read import describe_matrix as describe_matrix
    from dask_opt.storage._read import load_matrix as load_matrix
    from dask_opt.storage._read import read_matrix as read_matrix
    from dask_opt.storage._sdp_problem import SDPProblem as SDPProblem
    from dask_opt.storage._solution import SDPSolution as SDPSolution
    from dask_opt.storage._solution import read_solution as read_solution
    from dask_opt.storage._store import MatrixStore as MatrixStore
    from dask_opt.storage._store import is_store as is_store
    from dask_opt.storage._store import open_store as open_store
    from dask_opt.storage._store_writer import StoreWriter as StoreWriter
    from dask_opt.storage._store_writer import create_store as create_store
    from dask_opt.storage._store_writer import write_store as write_store
    from dask_opt.storage._study import Study as Study
    from dask_opt.storage._study import read_study as read_study
    from dask_opt.storage._suitesparse import fetch_suitesparse as fetch_suitesparse
    from dask_opt.storage._trial import Recommendation as Recommendation
    from dask_opt.storage._trial import Trial as Trial
    from dask_opt.storage._trial import TrialState as TrialState
    from dask_opt.storage._write import write_matrix as write_matrix
    from dask_opt.storage._write import write_weights as write_weights
    from dask_opt.storage.formats._bag_of_words import read_bag_of_words as read_bag_of_words
    from dask_opt.storage.formats._qp import QPFile as QPFile
    from dask_opt.storage.formats._qp import read_qp as read_qp
    from dask_opt.storage.formats._sdpa import read_sdpa as read_sdpa
    from dask_opt.storage.formats._table import Table as Table
    from dask_opt.storage.formats._table import read_table as read_table
    from dask_opt.storage.formats._table import read_vector as read_vector

#: Each public name and its module, which is imported on first use.
_EXPORTS = {
    "Bins": "_bins",
    "LabelledMatrix": "_labelled",
    "MatrixInfo": "_labelled",
    "MatrixStore": "_store",
    "QPFile": "formats._qp",
    "Recommendation": "_trial",
    "SDPProblem": "_sdp_problem",
    "SDPSolution": "_solution",
    "StoreWriter": "_store_writer",
    "Study": "_study",
    "Table": "formats._table",
    "Trial": "_trial",
    "TrialState": "_trial",
    "convert_matrix": "_read",
    "create_store": "_store_writer",
    "describe_matrix": "_read",
    "fetch_suitesparse": "_suitesparse",
    "find_matrices": "_detect",
    "is_store": "_store",
    "load_matrix": "_read",
    "open_store": "_store",
    "read_bag_of_words": "formats._bag_of_words",
    "read_matrix": "_read",
    "read_qp": "formats._qp",
    "read_sdpa": "formats._sdpa",
    "read_solution": "_solution",
    "read_study": "_study",
    "read_table": "formats._table",
    "read_vector": "formats._table",
    "write_matrix": "_write",
    "write_store": "_store_writer",
    "write_weights": "_write",
}
if not TYPE_CHECKING:
    __all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_EXPORTS})
