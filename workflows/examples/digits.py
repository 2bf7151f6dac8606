"""The objective of the example ``digits``: a classifier of scikit-learn's handwritten digits."""

from typing import Any

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

__all__: list[str] = []

# A trial's process stays warm, so this is read once a worker.
IMAGES, LABELS = load_digits(return_X_y=True)


def error_rate(params: dict[str, Any]) -> float:
    """The cross-validated error of a support vector machine on principal components."""
    model = make_pipeline(
        PCA(params["components"], whiten=params["whiten"], svd_solver="covariance_eigh"),
        SVC(C=params["C"], gamma=params["gamma"]),
    )
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    return 1 - float(cross_val_score(model, IMAGES / 16, LABELS, cv=folds).mean())
