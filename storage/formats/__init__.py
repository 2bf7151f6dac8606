"""One module for each file format, and telling which format a file has."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.formats._bag_of_words import find_vocabulary as find_vocabulary
    from dask_opt.storage.formats._bag_of_words import is_bag_of_words as is_bag_of_words
    from dask_opt.storage.formats._bag_of_words import read_bag_of_words as read_bag_of_words
    from dask_opt.storage.formats._bag_of_words import read_vocabulary as read_vocabulary
    from dask_opt.storage.formats._complex import as_real as as_real
    from dask_opt.storage.formats._cool import list_maps as list_maps
    from dask_opt.storage.formats._cool_writer import WeightColumn as WeightColumn
    from dask_opt.storage.formats._cool_writer import add_weights as add_weights
    from dask_opt.storage.formats._cool_writer import bins_for_cool as bins_for_cool
    from dask_opt.storage.formats._cool_writer import copy_with_weights as copy_with_weights
    from dask_opt.storage.formats._cool_writer import write_cool as write_cool
    from dask_opt.storage.formats._detect import COOL_FORMAT as COOL_FORMAT
    from dask_opt.storage.formats._detect import STORE_FORMAT as STORE_FORMAT
    from dask_opt.storage.formats._detect import MatrixFormat as MatrixFormat
    from dask_opt.storage.formats._detect import damage_as_input_error as damage_as_input_error
    from dask_opt.storage.formats._detect import detect_format as detect_format
    from dask_opt.storage.formats._detect import find_matrices as find_matrices
    from dask_opt.storage.formats._detect import read_first_bytes as read_first_bytes
    from dask_opt.storage.formats._genome import restrict_to_chromosome as restrict_to_chromosome
    from dask_opt.storage.formats._matrix_market import write_matrix_market as write_matrix_market
    from dask_opt.storage.formats._numpy import write_npz as write_npz
    from dask_opt.storage.formats._qp import QPFile as QPFile
    from dask_opt.storage.formats._qp import read_qp as read_qp
    from dask_opt.storage.formats._qp import write_qp_solution as write_qp_solution
    from dask_opt.storage.formats._rao import describe_without_reading as describe_without_reading
    from dask_opt.storage.formats._sdpa import read_sdpa as read_sdpa
    from dask_opt.storage.formats._source import MatrixRequest as MatrixRequest
    from dask_opt.storage.formats._source import MatrixSource as MatrixSource
    from dask_opt.storage.formats._table import Table as Table
    from dask_opt.storage.formats._table import as_vector as as_vector
    from dask_opt.storage.formats._table import read_table as read_table
    from dask_opt.storage.formats._table import read_vector as read_vector
else:
    __getattr__, __dir__ = lazy_exports(__name__)
