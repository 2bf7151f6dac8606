"""One module for each file format, and telling which format a file has."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.formats._bag_of_words import find_vocabulary as find_vocabulary
    from dask_opt.storage.formats._bag_of_words import is_bag_of_words as is_bag_of_words
    from dask_opt.storage.formats._bag_of_words import read_bag_of_words as read_bag_of_words
    from dask_opt.storage.formats._bag_of_words import read_vocabulary as read_vocabulary
    from dask_opt.storage.formats._cool_writer import add_weights as add_weights
    from dask_opt.storage.formats._cool_writer import write_cool as write_cool
    from dask_opt.storage.formats._detect import COOL as COOL
    from dask_opt.storage.formats._detect import STORE as STORE
    from dask_opt.storage.formats._detect import Format as Format
    from dask_opt.storage.formats._detect import damage_reported as damage_reported
    from dask_opt.storage.formats._detect import detect as detect
    from dask_opt.storage.formats._detect import find_matrices as find_matrices
    from dask_opt.storage.formats._detect import read_head as read_head
    from dask_opt.storage.formats._genome import restrict as restrict
    from dask_opt.storage.formats._matrix_market import write_matrix_market as write_matrix_market
    from dask_opt.storage.formats._numpy import write_npz as write_npz
    from dask_opt.storage.formats._qp import QPFile as QPFile
    from dask_opt.storage.formats._qp import read_qp as read_qp
    from dask_opt.storage.formats._qp import write_solution as write_solution
    from dask_opt.storage.formats._sdpa import read_sdpa as read_sdpa
    from dask_opt.storage.formats._source import Request as Request
    from dask_opt.storage.formats._source import Source as Source
    from dask_opt.storage.formats._table import Table as Table
    from dask_opt.storage.formats._table import read_table as read_table
    from dask_opt.storage.formats._table import read_vector as read_vector
    from dask_opt.storage.formats._triplets import describe_unread as describe_unread
else:
    __getattr__, __dir__ = lazy_exports(__name__)
