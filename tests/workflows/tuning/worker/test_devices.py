"""Trials that hold GPUs see their own. No GPU is needed."""

import os
import tempfile
import time

import pytest

from dask_opt.workflows import current_trial
from dask_opt.workflows.tuning.worker import _devices
from dask_opt.workflows.tuning.worker._devices import DeviceClaim, DeviceNeed

NAME = "CUDA_VISIBLE_DEVICES"


@pytest.fixture
def claims(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(_devices, "_count_devices", lambda: 0)
    monkeypatch.delenv(NAME, raising=False)
    made = []

    def claims(visible, amount, count):
        if visible is not None:
            monkeypatch.setenv(NAME, visible)
        made.extend(DeviceClaim(DeviceNeed(amount, amount, "scheduler")) for _ in range(count))
        return made[-count:]

    yield claims
    for claim in made:
        claim.close()


@pytest.mark.parametrize(
    ("visible", "amount", "shown"),
    [
        ("3, 5", 1, ["3", "5"]),
        ("GPU-a,GPU-b,GPU-c,GPU-d", 2, ["GPU-a,GPU-b", "GPU-c,GPU-d"]),
        ("0,1", 0.5, ["0", "1", "0", "1"]),
        ("7", 0.1, ["7"] * 10),
        (None, 1, ["0", "1", "2"]),
        (None, 0.5, ["0", "0", "1"]),
        ("", 1, [None]),
    ],
)
def test_running_trials_get_their_own_devices_or_their_share(claims, visible, amount, shown):
    running = claims(visible, amount, len(shown))
    assert [claim.acquire().get(NAME) for claim in running] == shown
    assert not any(claim.warning for claim in running)


def test_a_warm_process_keeps_its_device_unless_another_has_taken_it(claims):
    first, second, third = claims("0,1", 1, 3)
    assert first.acquire()[NAME] == "0"
    first.release()
    assert second.acquire()[NAME] == "1"
    assert third.acquire()[NAME] == "0" and not third.warning
    second.release()
    assert first.acquire()[NAME] == "1" and not first.warning
    second.acquire()
    assert "more GPUs than the 2" in second.warning


def test_the_claim_of_a_dead_worker_is_free(claims):
    dead, new = claims("0", 1, 2)
    dead.acquire()
    dead._file.close()
    assert new.acquire()[NAME] == "0" and not new.warning


def test_local_workers_divide_the_devices(run, monkeypatch, tmp_path):
    def objective(params):
        (tmp_path / current_trial().worker).touch()
        while len(list(tmp_path.glob("worker-*"))) < 2:
            time.sleep(0.02)
        return int(os.environ[NAME])

    monkeypatch.setenv(NAME, "4,6")
    options = {"client": None, "workers": 2, "resources": {"GPU": 1}, "timeout": 100}
    assert {trial.value for trial in run(objective, budget=2, **options).trials} == {4, 6}
