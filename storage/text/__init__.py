"""Users' text files: encodings, lines and delimited tables."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.text._cells import counts_from as counts_from
    from dask_opt.storage.text._cells import fold_name as fold_name
    from dask_opt.storage.text._cells import is_missing as is_missing
    from dask_opt.storage.text._cells import is_number as is_number
    from dask_opt.storage.text._cells import may_be_thousands as may_be_thousands
    from dask_opt.storage.text._cells import to_boolean as to_boolean
    from dask_opt.storage.text._decoding import NumberBlock as NumberBlock
    from dask_opt.storage.text._decoding import TextFile as TextFile
    from dask_opt.storage.text._decoding import open_text as open_text
    from dask_opt.storage.text._decoding import quote_for_message as quote_for_message
    from dask_opt.storage.text._decoding import read_text as read_text
    from dask_opt.storage.text._decoding import to_number as to_number
    from dask_opt.storage.text._delimited import DelimitedTable as DelimitedTable
    from dask_opt.storage.text._delimited import open_delimited as open_delimited
    from dask_opt.storage.text._options import ReadKeywords as ReadKeywords
    from dask_opt.storage.text._options import ReadNotes as ReadNotes
    from dask_opt.storage.text._options import ReadOptions as ReadOptions
    from dask_opt.storage.text._options import ReadWarning as ReadWarning
    from dask_opt.storage.text._options import count_of as count_of
    from dask_opt.storage.text._options import list_names as list_names
    from dask_opt.storage.text._workbook import is_workbook as is_workbook
    from dask_opt.storage.text._workbook import split_sheet as split_sheet
    from dask_opt.storage.text._writing import format_cell as format_cell
    from dask_opt.storage.text._writing import format_csv as format_csv
    from dask_opt.storage.text._writing import without_formula_guard as without_formula_guard
else:
    __getattr__, __dir__ = lazy_exports(__name__)
