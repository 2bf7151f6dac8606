"""Sparse PCA as a scikit-learn transformer."""

import warnings
from typing import Any, Self

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_opt import FloatArray, Status, check_unmasked
from dask_opt.quadratic._spca import sparse_pca


class ActiveSetPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Sparse principal components with a chosen number of nonzeros, for dense or sparse data.

    Parameters
    ----------
    n_components, nonzeros, gamma, nonnegative, polish, center
        As in `sparse_pca`.
    random_state : int, RandomState or None
        Starts the estimate of the leading dense component.

    Attributes
    ----------
    components_ : (n_components, n_features) array
    explained_variance_, explained_variance_ratio_ : (n_components,) array
        The variances of the columns that `transform` returns, and their shares of the total.
    mean_ : (n_features,) array

    Examples
    --------
    >>> import numpy as np
    >>> data = np.random.default_rng(0).standard_normal((50, 20))
    >>> model = ActiveSetPCA(2, nonzeros=4).fit(data)
    >>> model.transform(data).shape, np.count_nonzero(model.components_, axis=1).tolist()
    ((50, 2), [4, 4])
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        nonzeros: int | None = None,
        gamma: float | None = None,
        nonnegative: bool = False,
        polish: bool = True,
        center: bool = True,
        random_state: Any = 0,
    ):
        self.n_components = n_components
        self.nonzeros = nonzeros
        self.gamma = gamma
        self.nonnegative = nonnegative
        self.polish = polish
        self.center = center
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X. `y` is ignored."""
        check_unmasked(X, "X")
        X = validate_data(self, X, accept_sparse="csr", ensure_min_samples=2)
        options = self.get_params()
        seed = int(check_random_state(options.pop("random_state")).randint(2**31))
        result = sparse_pca(X, seed=seed, **options)
        if result.status != Status.OPTIMAL:
            warnings.warn(
                f"sparse PCA ended {result.status}. {result.message}",
                ConvergenceWarning,
                stacklevel=2,
            )
        self.components_, self.mean_ = result.components, result.mean
        self.explained_variance_ = result.variances
        self.explained_variance_ratio_ = result.variances / (result.total_variance or 1.0)
        self._n_features_out = len(result.components)
        return self

    def transform(self, X: Any) -> FloatArray:
        """The score of each row on each component, after deflation by the components before it."""
        check_is_fitted(self)
        check_unmasked(X, "X")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = X @ self.components_.T - self.mean_ @ self.components_.T
        overlaps = self.components_ @ self.components_.T
        for j in range(1, len(overlaps)):
            scores[:, j] -= scores[:, :j] @ overlaps[:j, j]
        return scores

    def inverse_transform(self, X: Any) -> FloatArray:
        """The part of the data that these scores explain."""
        check_is_fitted(self)
        check_unmasked(X, "X")
        return check_array(X) @ self.components_ + self.mean_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
