import numpy as np
import pytest

from dask_opt.workflows.examples import example_file
from dask_opt.workflows.examples.small_digits import error_and_size
from dask_opt.workflows.tuning import read_experiment


@pytest.mark.parametrize("model", ["linear", "svm", "forest", "network"])
def test_each_kind_of_model_learns_and_grows_with_its_parameters(model):
    space = read_experiment(example_file("small-digits"), {})[0].space
    row = np.full(space.width, 0.5)
    row[space.columns["model"]] = np.equal(space.parameters["model"].choices, model)
    params = space.decode(row)
    small, large = (error_and_size(params | {"components": count}) for count in (3, 20))
    assert large["error"] < min(small["error"], 0.2)
    if model == "linear":  # The projection and its mean, then ten weights a component and a bias.
        assert small["size"] == 4 * 64 + 4 * 10
    assert large["size"] > small["size"]
