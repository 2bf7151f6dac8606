"""Users' text files: encodings, lines and delimited tables."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.text._decoding import NumberBlock as NumberBlock
    from dask_opt.storage.text._decoding import TextFile as TextFile
    from dask_opt.storage.text._decoding import open_text as open_text
    from dask_opt.storage.text._decoding import quote_for_message as quote_for_message
    from dask_opt.storage.text._decoding import read_text as read_text
    from dask_opt.storage.text._decoding import to_number as to_number
    from dask_opt.storage.text._delimited import DelimitedTable as DelimitedTable
    from dask_opt.storage.text._delimited import is_missing as is_missing
    from dask_opt.storage.text._delimited import is_number as is_number
    from dask_opt.storage.text._delimited import open_delimited as open_delimited
    from dask_opt.storage.text._options import ReadKeywords as ReadKeywords
    from dask_opt.storage.text._options import ReadNotes as ReadNotes
    from dask_opt.storage.text._options import ReadOptions as ReadOptions
    from dask_opt.storage.text._options import list_names as list_names
else:
    __getattr__, __dir__ = lazy_exports(__name__)
