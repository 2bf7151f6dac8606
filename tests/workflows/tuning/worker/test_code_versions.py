"""A change of the user's code does not pass in silence."""

from contextlib import closing

import pytest

from dask_opt.bayes import Categorical, Real
from dask_opt.bayes._space import Space
from dask_opt.storage.runs._trial import Trial
from dask_opt.workflows.tuning.worker import _code_versions
from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
from dask_opt.workflows.tuning.worker._trial_process import TrialProcess
from tests.workflows.tuning.helpers import write

SCRIPT = "EPOCHS = 3\ndef helper(x): return x in {'a', 'b'}\ndef loss(p): return helper(p) * EPOCHS"


@pytest.mark.parametrize("word", ["train.sh", "../project/train.sh"])
def test_a_trial_says_that_its_script_has_changed(tmp_path, monkeypatch, word):
    monkeypatch.setattr(_code_versions, "_WATCH_SHARE", float("inf"))
    script = write(tmp_path / "project" / "train.sh", "echo 1")
    objective = ObjectivePacker(script.parent).command(["sh", word], Space({"x": Real(0, 1)}))
    with closing(TrialProcess(objective.prepare(tmp_path / "scratch"))) as process:
        outputs = []
        for text in ("echo 1", "echo 1", "echo 22"):
            script.write_text(text)
            outputs.append(process.run(Trial(number=0, params={"x": 0}), 0).output)
    assert outputs[:2] == ["1\n"] * 2
    assert "the code has changed" in outputs[2] and str(script) in outputs[2]


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("EPOCHS = 3", "# A comment.\n\nBUDGET = 200\nEPOCHS = 3", []),
        ("EPOCHS = 3", "EPOCHS = 4", ["loss"]),
        ("'b'", "'c'", ["helper"]),
    ],
)
def test_only_what_the_objective_uses_of_a_script_counts(tmp_path, old, new, changed):
    def code(text):
        exec(text, names := {"__name__": "__main__"})
        return ObjectivePacker(tmp_path).callable(names["loss"]).code

    before, after = code(SCRIPT), code(SCRIPT.replace(old, new))
    assert [name for name in before if before[name] != after[name]] == changed


def test_a_resume_says_what_has_changed(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    said = []
    for budget, (value, width) in enumerate([(1, 8), (1, 8), (22, 9)], 1):
        write(tmp_path / "train.sh", f"echo {value}")
        space = {"x": Real(0, 1), "net": Categorical.named({"small": width})}
        run(["sh", "train.sh"], space, budget=budget)
        said.append(capsys.readouterr().err)
    assert said[:2] == ["", ""]
    assert "changed since the earlier trials, in the choices of net, train.sh" in said[2]
