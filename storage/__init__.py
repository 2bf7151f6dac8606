"""Everything on disk: matrices in many formats, the zarr matrix store, and runs."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage._files import READ_ERRORS as READ_ERRORS
    from dask_opt.storage._files import PathLike as PathLike
    from dask_opt.storage._files import atomic_path as atomic_path
    from dask_opt.storage._files import describe_error as describe_error
    from dask_opt.storage._files import file_size as file_size
    from dask_opt.storage._files import open_binary as open_binary
    from dask_opt.storage._files import peek_bytes as peek_bytes
    from dask_opt.storage._files import sync_to_disk as sync_to_disk
    from dask_opt.storage._files import write_atomically as write_atomically
    from dask_opt.storage._limits import MAX_SIDE as MAX_SIDE
    from dask_opt.storage._limits import available_memory as available_memory
    from dask_opt.storage._limits import check_memory as check_memory
    from dask_opt.storage._limits import check_size as check_size
    from dask_opt.storage._limits import check_vectors as check_vectors
    from dask_opt.storage._read import convert_and_describe as convert_and_describe
    from dask_opt.storage._read import convert_matrix, describe_matrix, load_matrix, read_matrix
    from dask_opt.storage._remote_file import collect_in_reader as collect_in_reader
    from dask_opt.storage._secrets import export_credentials as export_credentials
    from dask_opt.storage._secrets import hide_secrets as hide_secrets
    from dask_opt.storage._secrets import import_credentials as import_credentials
    from dask_opt.storage._secrets import reveal_secrets as reveal_secrets
    from dask_opt.storage._suitesparse import fetch_suitesparse
    from dask_opt.storage._urls import as_os_error as as_os_error
    from dask_opt.storage._urls import check_bucket as check_bucket
    from dask_opt.storage._urls import file_name as file_name
    from dask_opt.storage._urls import is_folder as is_folder
    from dask_opt.storage._urls import is_http as is_http
    from dask_opt.storage._urls import is_url as is_url
    from dask_opt.storage._urls import list_folder as list_folder
    from dask_opt.storage._urls import make_folders as make_folders
    from dask_opt.storage._urls import open_filesystem as open_filesystem
    from dask_opt.storage._urls import split_part as split_part
    from dask_opt.storage._urls import split_query as split_query
    from dask_opt.storage._urls import walk_folder as walk_folder
    from dask_opt.storage._write import as_cool_file as as_cool_file
    from dask_opt.storage._write import maps_in_file as maps_in_file
    from dask_opt.storage._write import write_matrix, write_weights
    from dask_opt.storage.formats import (
        QPFile,
        Table,
        find_matrices,
        read_bag_of_words,
        read_qp,
        read_sdpa,
        read_table,
        read_vector,
    )
    from dask_opt.storage.matrix import (
        Bins,
        LabelledMatrix,
        MatrixInfo,
        MatrixStore,
        SDPProblem,
        SDPSolution,
        StoreWriter,
        create_store,
        is_store,
        open_store,
        read_solution,
        write_store,
    )
    from dask_opt.storage.runs import Recommendation, Study, Trial, TrialState, read_study
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Bins",
    "LabelledMatrix",
    "MatrixInfo",
    "MatrixStore",
    "QPFile",
    "Recommendation",
    "SDPProblem",
    "SDPSolution",
    "StoreWriter",
    "Study",
    "Table",
    "Trial",
    "TrialState",
    "convert_matrix",
    "create_store",
    "describe_matrix",
    "fetch_suitesparse",
    "find_matrices",
    "is_store",
    "load_matrix",
    "open_store",
    "read_bag_of_words",
    "read_matrix",
    "read_qp",
    "read_sdpa",
    "read_solution",
    "read_study",
    "read_table",
    "read_vector",
    "write_matrix",
    "write_store",
    "write_weights",
]
