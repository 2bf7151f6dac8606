"""The objective of the example ``small-digits``: a classifier's error against its size."""

import warnings
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

__all__: list[str] = []

# A trial's process stays warm, so this is read once a worker.
_IMAGES, _LABELS = load_digits(return_X_y=True)
TRAIN, TEST, TRAIN_LABELS, TEST_LABELS = train_test_split(
    _IMAGES / 16, _LABELS, test_size=0.5, stratify=_LABELS, random_state=0
)


def error_and_size(params: dict[str, Any]) -> dict[str, float]:
    """The error on held-out images, and how many numbers it takes to store the model."""
    projection = PCA(params["components"], svd_solver="covariance_eigh").fit(TRAIN)
    model = _classifier(params)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(projection.transform(TRAIN), TRAIN_LABELS)
    return {
        "error": 1 - model.score(projection.transform(TEST), TEST_LABELS),
        "size": projection.components_.size + projection.mean_.size + _size(model),
    }


def _classifier(params: dict[str, Any]) -> Any:
    """`params` holds only the parameters of the model that it names."""
    match params["model"]:
        case "linear":
            return LogisticRegression(C=params["C"], max_iter=200)
        case "svm":
            return SVC(C=params["C"], gamma=params["gamma"])
        case "forest":
            return ExtraTreesClassifier(params["trees"], max_depth=params["depth"], random_state=0)
        case _:
            return MLPClassifier(
                params["layers"],
                alpha=params["alpha"],
                solver="lbfgs",
                max_iter=100,
                random_state=0,
            )


def _size(model: Any) -> int:
    if isinstance(model, ExtraTreesClassifier):
        # A split has a feature and a threshold, and a leaf has a share for each class.
        leaves = sum(tree.get_n_leaves() for tree in model.estimators_)
        return 2 * (leaves - len(model.estimators_)) + model.n_classes_ * leaves
    if isinstance(model, SVC):
        return sum(map(np.size, (model.support_vectors_, model.dual_coef_, model.intercept_)))
    if isinstance(model, MLPClassifier):
        return sum(map(np.size, model.coefs_ + model.intercepts_))
    return model.coef_.size + model.intercept_.size
