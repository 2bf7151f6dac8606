"""What `show` says of studies with metrics, constraints and several objectives."""

import pytest

from dask_opt.bayes import Categorical, Goal, Real, Space
from dask_opt.storage.runs import StudyWriter, Trial, TrialState
from dask_opt.workflows.tuning._standing import judge

SPACE = Space(
    {
        "layers": Categorical([None, (64,), (64, 64)]),
        "rate": Real(0, 1, when={"layers": [(64,), (64, 64)]}),
    }
)
RESULTS = [
    ({"layers": (64, 64), "rate": 0.5}, {"error": 0.1, "size": 900.0, "seconds": 9.0, "f1": 0.9}),
    ({"layers": (64,), "rate": 0.25}, {"error": 0.2, "size": 500.0, "seconds": 2.0, "f1": 0.8}),
    ({"layers": None}, {"error": 0.4, "size": 100.0, "seconds": 8.0, "f1": 0.6}),
    ({"layers": (64,), "rate": 0.75}, {"error": 0.3, "size": 600.0, "seconds": 7.0, "f1": 0.7}),
]
ERROR = {"error": "minimize"}
BOTH = {"error": "minimize", "size": "minimize"}


@pytest.fixture
def show(cli, tmp_path):
    """Writes a study in which trial 1 was retried and has files, and returns `show` for it."""

    def write(objectives, constraints=(), results=RESULTS, ended="budget"):
        goal, state = Goal(SPACE, objectives, constraints), TrialState.COMPLETED
        trials = [
            Trial(number=n, state=state, params=p, metrics=m, batch=0, attempts=1 + (n == 1))
            for n, (p, m) in enumerate(results)
        ]
        meta = {"name": "n", "objective": "o", "space": SPACE.to_json(), "seed": 0, "budget": 4}
        meta |= {"direction": next(iter(objectives.values())), "objectives": objectives}
        meta |= {"constraints": list(constraints), "settings": {}, "ended": ended}
        with StudyWriter(tmp_path) as writer:
            writer.write(meta, [judge(goal, trial) for trial in trials])
        (tmp_path / "trials" / "1").mkdir(parents=True)
        return lambda *flags: cli("show", tmp_path, *flags)

    return write


def rows(text):
    """The cells of the rows that start with a trial's number."""
    return [line.split() for line in text.splitlines() if line[:6].strip().isdigit()]


def test_an_infeasible_trial_is_marked_and_never_among_the_best(show, tmp_path):
    shown = show(ERROR, ["size <= 800"])
    text, (fields,) = shown().out, shown("--json").json
    assert rows(text) == [
        ["1", "0.2", "500", "2", "0.8", "(64,)", "0.25"],
        ["3", "0.3", "600", "7", "0.7", "(64,)", "0.75"],
        ["2", "0.4", "100", "8", "0.6", "None"],
    ]
    assert "4 completed (1 of them infeasible) (1 retried)" in text
    assert "Best error: 0.2, in trial 1: layers=(64,), rate=0.25" in text
    assert f"Its files are in {tmp_path / 'trials' / '1'}" in text
    assert (fields["best_trial"], fields["best_metrics"]) == (1, RESULTS[1][1])
    assert (fields["infeasible"], fields["retried"], fields["nearest_miss"]) == (1, 1, None)
    assert "completed, infeasible" in shown("--trial", 0).out
    assert shown("--trial", 0, "--json").json[0]["broken"] == ["size <= 800"]
    facts = [line.split() for line in shown("--trial", 1).out.splitlines()]
    assert ["attempts", "2"] in facts and ["f1", "0.8"] in facts
    assert ["folder", str(tmp_path / "trials" / "1")] in facts


def test_the_nearest_miss_weighs_constraints_of_different_units_alike(show):
    shown = show(ERROR, ["size <= 400", "seconds <= 3"])
    text, (fields,) = shown().out, shown("--json").json
    # In raw units trial 2, which is 5 seconds over, would be nearer than one 100 bytes over.
    assert "Nothing is feasible yet. The nearest miss is in trial 1" in text
    assert "It breaks size <= 400, with error=0.2, size=500, seconds=2" in text
    assert "Best" not in text
    assert (fields["best_value"], fields["pareto"]) == (None, [])
    assert (fields["nearest_miss"]["trial"], fields["nearest_miss"]["broken"]) == (
        1,
        ["size <= 400"],
    )


def test_the_result_of_several_objectives_is_the_feasible_front(show):
    shown = show(BOTH, ["seconds <= 8"])
    text, (fields,) = shown().out, shown("--json").json
    assert "Pareto front (minimize error, minimize size)" in text and "Best" not in text
    assert [row[0] for row in rows(text)] == ["1", "2"]
    assert [(each["params"], each["metrics"]) for each in fields["pareto"]] == [
        ({"layers": [64], "rate": 0.25}, RESULTS[1][1]),
        RESULTS[2],
    ]
    assert fields["best_value"] is None and fields["objectives"] == BOTH


def test_a_long_front_is_shown_from_end_to_end(show):
    results = [({"layers": (64,), "rate": n / 50}, {"error": n, "size": -n}) for n in range(50)]
    shown = show(BOTH, results=results)
    numbers = [row[0] for row in rows(shown().out)]
    assert (len(numbers), numbers[0], numbers[-1]) == (20, "0", "49")
    assert len(shown("--json").json[0]["pareto"]) == 50


@pytest.mark.parametrize("ended", ["target", "patience", "callback"])
def test_an_early_ending_is_explained(show, ended):
    assert ended in show(ERROR, ended=ended)().out.splitlines()[-1]
