"""A quiet `tune` for the tests of runs and of the studies that they leave."""

from functools import partial

import pytest


@pytest.fixture
def run(client, tmp_path):
    """`tune` on the shared cluster: quiet, seeded, over one real, and with no model."""

    from dask_opt.bayes import Real
    from dask_opt.workflows import tune

    def run(objective, space=None, **settings):
        quiet = partial(tune, client=client, out=tmp_path / "run", progress=False, dashboard=False)
        settings = {"budget": 6, "batch_size": 3, "seed": 0, "strategy": "random", **settings}
        return quiet(objective, space or {"x": Real(0, 1)}, **settings)

    return run
