"""An objective from the user's script behaves as it does when that script calls it."""

import json
import subprocess
import sys

import dask
import pytest

from dask_opt import InputError
from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
from tests.workflows.tuning.helpers import write

SCRIPT = """
    import dataclasses, functools, json, multiprocessing, pathlib, pickle, sys, threading
    from concurrent.futures import ProcessPoolExecutor
    from dask_opt.storage.runs._trial import Trial
    from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
    from dask_opt.workflows.tuning.worker._trial_process import TrialProcess

    LOCK, SCALE = threading.Lock(), 0

    @dataclasses.dataclass
    class Model:
        weight: int

    class OnlyInAFile(Model):
        pass

    def unpicklable():
        return LOCK

    @functools.lru_cache(maxsize=9)
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    def set_scale(scale):
        global SCALE
        SCALE = scale

    def fold(model):
        return Model(model.weight * SCALE)

    def loss(params):
        if params["how"] == "files":
            pathlib.Path("new").write_bytes(pickle.dumps(Model(fibonacci(5))))
            old = pickle.loads(pathlib.Path("old").read_bytes())
            return old.weight * isinstance(old, Model) * (sys.argv[1:] == ["--fast"])
        context = multiprocessing.get_context(params["how"])
        with ProcessPoolExecutor(1, context, set_scale, (2,)) as pool:
            return pool.submit(fold, Model(3)).result() == Model(6)

    pathlib.Path("old").write_bytes(pickle.dumps(OnlyInAFile(7)))
    objective = ObjectivePacker(pathlib.Path.cwd()).callable(loss)
    process = TrialProcess(objective.prepare(pathlib.Path("scratch")))
    ways = ["fork", "spawn", "forkserver", "files"]
    trials = [process.run(Trial(number=0, params={"how": how}), 0) for how in ways]
    process.close()
    print(json.dumps([trial.value or trial.output for trial in trials]))
    assert pickle.loads(pathlib.Path("new").read_bytes()) == Model(5)
"""


def test_the_scripts_definitions_can_be_pickled_in_a_trial_without_running_it_again(tmp_path):
    script = write(tmp_path / "script.py", SCRIPT)
    done = subprocess.run(
        [sys.executable, script, "--fast"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == [1, 1, 1, 7]


def test_what_lives_on_a_cluster_is_refused_with_the_remedy(client, tmp_path):
    persisted = client.persist(dask.delayed(abs)(-1))
    for held in (client, client.submit(abs, -1), {"deep": [persisted]}):
        with pytest.raises(InputError, match=r"holds a Dask (Client|Future).*\.compute\(\)"):
            ObjectivePacker(tmp_path).callable(lambda params, held=held: held)


def test_a_collection_that_is_not_persisted_is_computed_in_the_trial(run):
    lazy = dask.delayed(abs)(-3)
    assert run(lambda params: lazy.compute(), budget=1).best.value == 3
