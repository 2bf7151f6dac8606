"""A matrix with what is known of its rows and columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray
from scipy.sparse import csr_array

from dask_opt import Summarized
from dask_opt.storage.matrix._bins import Bins


@dataclass(frozen=True, eq=False, repr=False)
class LabelledMatrix(Summarized):
    """A matrix in memory, with all that its file or store says about it.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
    bins : Bins or None
        The genomic bins of a contact map.
    labels, column_labels : tuple of str, or None
        The names of the rows and of the columns.
    attrs : dict
        Settings, convergence and the like. ``attrs["symmetric"]`` is true if the source
        held one triangle.
    vectors : dict of arrays
        Weights, multipliers and the like, by name.
    reading : str
        One line on how the file was read: the shape, each choice, and all that was left out.
    """

    matrix: csr_array
    bins: Bins | None = None
    labels: tuple[str, ...] | None = None
    column_labels: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    vectors: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    reading: str = field(default="", kw_only=True)


@dataclass(frozen=True)
class MatrixInfo:
    """What can be said of a matrix without reading its entries.

    Attributes
    ----------
    format : str
        Such as ``"Matrix Market"`` or ``"cool"``.
    shape : (int, int) or None
        None for a large file whose format has no header.
    nnz : int
        An estimate of the nonzeros, both triangles counted.
    symmetric : bool
        Whether it is stored as one triangle of a symmetric matrix.
    chromosomes : tuple of str
        Empty unless it is a contact map with bins.
    files : tuple of str
        The files that change when the matrix does.
    """

    format: str
    shape: tuple[int, int] | None
    nnz: int
    symmetric: bool = False
    chromosomes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
