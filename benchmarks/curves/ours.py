"""dask-opt with and without early stopping. The runs go to benchmarks/out/.

    python -m benchmarks.curves.ours stopping whole --suites lcbench --seeds 5

The search and the workers' rule are the product's own. Only the cluster is left out, and a
step counts as a second.
"""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.common import OUT
from benchmarks.curves import protocol
from benchmarks.curves.problems import Problem
from benchmarks.curves.protocol import BATCH_SIZE, TRAININGS
from benchmarks.curves.release import whole_trainings
from dask_opt.bayes import Space
from dask_opt.storage.runs import StudyWriter, Trial, TrialState
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._search import Search
from dask_opt.workflows.tuning._settings import SearchSettings, trial_seed
from dask_opt.workflows.tuning.worker import ObjectivePacker
from dask_opt.workflows.tuning.worker._running_trial import RunningTrial, TrialStopped

RESULTS = OUT / "curves.jsonl"


def with_stopping(problem: Problem, budget: str, seed: int) -> tuple[float, float]:
    space, seconds = Space.from_json(problem.space), TRAININGS * problem.last_step / BATCH_SIZE
    limit = {"budget": TRAININGS} if budget == "trials" else {"time_budget": seconds}
    experiment = Experiment(
        name="curves",
        objective=ObjectivePacker(Path.cwd()).command(["true"], space),
        space=space,
        settings=SearchSettings(seed=seed, early_stopping=True, **limit),
    )
    with tempfile.TemporaryDirectory() as folder, StudyWriter(Path(folder)) as writer:
        search = Search(experiment, writer, (), print)
        search.begin()
        return _spend(search, problem, budget)


def _spend(search: Search, problem: Problem, budget: str) -> tuple[float, float]:
    steps_left, best, spent = TRAININGS * problem.last_step, math.inf, 0.0
    while steps_left >= problem.last_step and (count := min(BATCH_SIZE, search.budget_left)):
        seconds_left = steps_left / BATCH_SIZE if budget in ("steps", "time") else math.inf
        search.accept(search.update(count, seconds_left).tell_and_ask(count, None))
        batch = search.record([_replay(search, problem, trial) for trial in search.waiting])
        search.waiting.clear()
        for trial in batch:
            steps_left -= max(t.seconds for t in batch) if budget == "time" else trial.seconds
            if trial.seconds <= seconds_left if budget == "time" else steps_left >= 0:
                spent += trial.seconds / problem.last_step
                best = min(best, trial.value) if trial.feasible else best
    return best, spent


def _replay(search: Search, problem: Problem, trial: Trial) -> Trial:
    reports, result = problem.train(trial.params, trial_seed(search.seed, trial.number))
    curve = []
    running = RunningTrial(rule=search.rule(trial), send=lambda *report: curve.append(report))
    try:
        for report in reports:
            running.report(*report)
        trial = replace(trial, state=TrialState.COMPLETED, metrics={"value": result})
    except TrialStopped:
        trial = replace(trial, state=TrialState.STOPPED, value=curve[-1][1])
    return replace(trial, curve=tuple(curve), started=0.0, finished=curve[-1][0])


if __name__ == "__main__":
    protocol.main(RESULTS, {"stopping": with_stopping, "whole": whole_trainings})
