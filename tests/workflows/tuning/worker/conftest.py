import pytest

from dask_opt.workflows.tuning.worker._running_trial import RunningTrial, set_current_trial


@pytest.fixture
def warnings_of_trial():
    """Runs the test as a trial, and lists what that warns of."""
    set_current_trial(trial := RunningTrial())
    yield trial._warnings
    set_current_trial(None)
