"""The user's modules reach workers that cannot see the driver's disk."""

import importlib.util
import shutil
import sys
from contextlib import closing

import pytest

from dask_opt import InputError
from dask_opt.storage.runs._trial import Trial
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.tuning._experiment_file import read_experiment
from dask_opt.workflows.tuning._tune import run_experiment
from dask_opt.workflows.tuning.worker import _source_files
from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
from dask_opt.workflows.tuning.worker._trial_process import TrialProcess
from tests.workflows.tuning.helpers import experiment_file, write

FILES = {
    "my_train.py": """
        import sys
        import my_package
        def loss(params, extra=0):
            from my_space import late
            return my_package.ONE + late.TEN + extra
        if __name__ == "__main__":
            print(loss({}, float(open("data/extra.txt").read())))
    """,
    "my_package/__init__.py": "from .inner import ONE",
    "my_package/inner.py": "from my_helper import ONE",
    "my_helper.py": "ONE = 1",
    "my_space/late.py": "TEN = 10",
    "data/extra.txt": "100",
    "unrelated.py": "secret = 1",
}


@pytest.fixture
def project(tmp_path):
    for name, text in FILES.items():
        write(tmp_path / "project" / name, text)
    yield tmp_path / "project"
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]


def evaluate(objective, scratch):
    with closing(TrialProcess(objective.prepare(scratch))) as process:
        trial = process.run(Trial(number=0, params={}), 0)
    assert trial.state == "completed", trial.output
    return trial.value


@pytest.mark.parametrize(
    "objective",
    [
        'function = "my_train:loss"\nargs = { extra = 100 }',
        f'command = ["{sys.executable}", "my_train.py"]\nfiles = ["data"]',
    ],
    ids=["function", "command"],
)
def test_an_experiment_runs_where_its_folder_does_not_exist(project, tmp_path, client, objective):
    experiment, _ = read_experiment(experiment_file(project, objective), {})
    assert "unrelated.py" not in experiment.objective.sources.roots[str(project)]
    assert "my_train" not in sys.modules
    shutil.rmtree(project)
    options = RunOptions(client=client, progress=False, dashboard=False)
    study = run_experiment(experiment, options, tmp_path / "run")
    assert [trial.value for trial in study.trials] == [111] * 4


def test_a_callable_brings_the_modules_that_it_uses(project, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(project)
    import my_train

    def lazy(params):
        import my_train

        return my_train.loss(params)

    functions = [my_train.loss, lambda params: my_train.loss(params), lazy]
    packed = [ObjectivePacker(tmp_path).callable(function) for function in functions]
    shutil.rmtree(project)
    assert [evaluate(each, tmp_path / str(id(each))) for each in packed] == [11] * 3


def test_a_module_loaded_from_a_path_under_another_name_travels_by_value(tmp_path, monkeypatch):
    file = write(tmp_path / "some-file.py", "def loss(params): return 5")
    spec = importlib.util.spec_from_file_location("my_alias", file)
    monkeypatch.setitem(sys.modules, "my_alias", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    assert evaluate(ObjectivePacker(tmp_path).callable(module.loss), tmp_path / "scratch") == 5


def test_a_shared_folder_is_used_in_place_and_a_stale_copy_is_not(project, tmp_path):
    objective = ObjectivePacker(project).function("my_train:loss", {})
    assert objective.prepare(tmp_path / "scratch").directory == str(project)
    write(project / "my_helper.py", "ONE = 2")
    assert evaluate(objective, tmp_path / "scratch") == 11


def test_too_much_to_send_is_refused(project, monkeypatch):
    monkeypatch.setattr(_source_files, "MAX_SOURCE_BYTES", 2)
    with pytest.raises(InputError, match=r"extra\.txt: the files sent to the workers may have"):
        ObjectivePacker(project, ["data/*.txt"])


def test_an_import_is_found_in_every_kind_of_block_and_an_edit_is_seen(tmp_path):
    source = """
        try: import my_0
        except ImportError: import my_1
        else: import my_2
        finally: import my_3
        match 1:
            case 1: import my_4
        class Model:
            async def fit(self):
                with self:
                    for _ in self: import my_5
                    else: import my_6
        loss = lambda params: 1 if params else 0
    """
    modules = [write(tmp_path / f"my_{n}.py", "").name for n in range(7)]
    for text, imported in (source, modules), ("from my_3 import loss", ["my_3.py"]):
        write(tmp_path / "my_train.py", text)
        sources = ObjectivePacker(tmp_path).function("my_train:loss", {}).sources
        assert sorted(sources.roots[str(tmp_path)]) == [*imported, "my_train.py"]
