"""Matrices in memory and in zarr: the matrix store, and the store of an SDP's solution."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.matrix._assemble import BYTES_PER_ENTRY as BYTES_PER_ENTRY
    from dask_opt.storage.matrix._assemble import TOO_LARGE_ADVICE as TOO_LARGE_ADVICE
    from dask_opt.storage.matrix._assemble import EntryBatch as EntryBatch
    from dask_opt.storage.matrix._assemble import Mirror as Mirror
    from dask_opt.storage.matrix._assemble import add_mirror_entries as add_mirror_entries
    from dask_opt.storage.matrix._assemble import assemble_csr as assemble_csr
    from dask_opt.storage.matrix._assemble import assemble_row_blocks as assemble_row_blocks
    from dask_opt.storage.matrix._assemble import not_real_error as not_real_error
    from dask_opt.storage.matrix._bins import Bins as Bins
    from dask_opt.storage.matrix._bins import first_gap as first_gap
    from dask_opt.storage.matrix._bins import standard_bins as standard_bins
    from dask_opt.storage.matrix._csr import as_csr as as_csr
    from dask_opt.storage.matrix._csr import check_finite as check_finite
    from dask_opt.storage.matrix._csr import cut_rows as cut_rows
    from dask_opt.storage.matrix._csr import expand_offsets as expand_offsets
    from dask_opt.storage.matrix._folder import folder_at as folder_at
    from dask_opt.storage.matrix._labelled import LabelledMatrix as LabelledMatrix
    from dask_opt.storage.matrix._labelled import MatrixInfo as MatrixInfo
    from dask_opt.storage.matrix._sdp_problem import SDPProblem as SDPProblem
    from dask_opt.storage.matrix._sdp_problem import can_pack as can_pack
    from dask_opt.storage.matrix._sdp_problem import describe_oversize as describe_oversize
    from dask_opt.storage.matrix._sdp_problem import packed_block_lengths as packed_block_lengths
    from dask_opt.storage.matrix._sdp_problem import stack_blocks as stack_blocks
    from dask_opt.storage.matrix._sdp_solution import SDPSolution as SDPSolution
    from dask_opt.storage.matrix._sdp_solution import read_solution as read_solution
    from dask_opt.storage.matrix._sdp_solution import solution_input_name as solution_input_name
    from dask_opt.storage.matrix._sdp_solution import summarize_sdp_result as summarize_sdp_result
    from dask_opt.storage.matrix._sdp_solution import write_sdp_solution as write_sdp_solution
    from dask_opt.storage.matrix._store import MatrixStore as MatrixStore
    from dask_opt.storage.matrix._store import is_store as is_store
    from dask_opt.storage.matrix._store import open_store as open_store
    from dask_opt.storage.matrix._store_writer import Annotations as Annotations
    from dask_opt.storage.matrix._store_writer import StoreWriter as StoreWriter
    from dask_opt.storage.matrix._store_writer import create_store as create_store
    from dask_opt.storage.matrix._store_writer import json_value as json_value
    from dask_opt.storage.matrix._store_writer import write_store as write_store
else:
    __getattr__, __dir__ = lazy_exports(__name__)
