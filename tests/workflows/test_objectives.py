import numpy as np
import pytest
from scipy.optimize import minimize

from dask_opt.workflows.objectives import OBJECTIVES

# Minimisers and minima as the literature gives them.
PUBLISHED = {
    "cosines": ([0.3125, 0.3125], -1.6),
    "six_hump_camel": ([0.0898, -0.7126], -1.0316),
    "eggholder": ([512, 404.2319], -959.6407),
    "hartmann6": ([0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.32237),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_stated_minimum_is_the_published_one_and_nothing_lies_below_it(name):
    objective = OBJECTIVES[name]
    start, published = PUBLISHED[name]
    names = list(objective.space)

    def value(x):
        return objective(dict(zip(names, x, strict=True)))

    assert value(start) == pytest.approx(published, abs=1e-4)
    polished = minimize(value, start, bounds=objective.bounds, tol=1e-15)
    assert polished.fun == pytest.approx(objective.minimum, rel=1e-11)
    low, high = np.transpose(objective.bounds)
    points = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    assert min(map(value, points)) > objective.minimum
