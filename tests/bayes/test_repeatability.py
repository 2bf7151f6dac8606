"""With AVX-512, NumPy 1 rounds log and exp of a strided view by where in memory the result lands.

That makes one seed give several runs, but rarely and on some machines, so the cause is tested.
"""

import sys
from collections import defaultdict

import numpy as np
import pytest

from dask_opt.bayes import Integer, Optimizer, Real
from dask_opt.bayes._curves import CurveModel
from tests.bayes.test_optimizer import run


@pytest.fixture
def callers(monkeypatch):
    """The functions that call log, exp or their kin, by whether the argument is contiguous."""
    found = defaultdict(set)

    def watched(function):
        def call(x, *args, **kwargs):
            caller = sys._getframe(1)
            if caller.f_globals["__name__"].startswith("dask_opt."):
                found[np.asarray(x).flags.forc].add(caller.f_code.co_qualname)
            return function(x, *args, **kwargs)

        return call

    for name in "log", "log1p", "exp", "expm1", "sinh", "arcsinh":
        monkeypatch.setattr(np, name, watched(getattr(np, name)))
    return found


def test_a_search_takes_no_log_or_exp_of_a_strided_view(callers):
    space = {"x": Real(0, 1), "rate": Real(1e-4, 1, log=True), "n": Integer(1, 100)}
    run(Optimizer(space, seed=0), lambda p: (p["x"] - 0.3) ** 2 + p["rate"] + 1 / p["n"], [10] * 5)
    assert callers[True] and not callers[False]


def test_a_curve_model_takes_no_log_or_exp_of_a_strided_view(callers):
    X = np.random.default_rng(0).random((8, 2))
    CurveModel(X, X[:, 0], X[:, 1]).predict(X, X[:, 0])
    assert callers[True] and not callers[False]
