"""Estimators that take no time, and whose score is a known function of their parameters."""

import os
import sys
import uuid
from pathlib import Path

import cloudpickle
import numpy as np
from sklearn.base import BaseEstimator

# Workers cannot import the tests, as they cannot import a notebook.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

X = np.arange(24.0).reshape(12, 2)
y = np.arange(12) % 2


class Bowl(BaseEstimator):
    """Best at a = 0.3. `b` can be anything, and `on_fit` is called with the estimator."""

    def __init__(self, a=0.0, b=None, c=None, on_fit=None):
        self.a, self.b, self.c, self.on_fit = a, b, c, on_fit

    def fit(self, X, y=None, **params):
        if self.on_fit:
            self.on_fit(self)
        self.params_ = params
        return self

    def score(self, X, y=None):
        return -((self.a - 0.3) ** 2)


def process_id(estimator, X, y):
    return os.getpid()


class Traced:
    """Leaves a file in `folder`, named for the process, each time that it is unpickled."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        vars(self).update(state)
        Path(self.folder, f"{os.getpid()}-{uuid.uuid4().hex}").touch()

    def processes(self):
        return sorted(int(file.name.split("-")[0]) for file in Path(self.folder).iterdir())
