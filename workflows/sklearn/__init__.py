"""A scikit-learn search that chooses its candidates with `dask_opt.bayes.Optimizer`."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.sklearn._search_cv import DaskOptSearchCV
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["DaskOptSearchCV"]
