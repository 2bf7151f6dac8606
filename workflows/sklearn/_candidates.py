"""A candidate with the results of its fits, and the trial that a study keeps of it."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any

from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows.sklearn._fits import FitResult


@dataclass
class Candidate:
    trial: Trial
    #: The estimator's parameters. The trial has them as the study stores them.
    params: dict[str, Any]
    #: The results that have come so far.
    results: list[FitResult] = field(default_factory=list)

    def outcomes(self) -> list[dict[str, Any]]:
        """What `_fit_and_score` gave on each fold: the lines of a finished trial's output."""
        return [json.loads(line) for line in self.trial.output.splitlines()]

    def as_running(self) -> Trial:
        first = min(self.results, key=lambda result: result.started)
        return replace(
            self.trial, state=TrialState.RUNNING, started=first.started, worker=first.worker
        )

    def as_finished(self, scorer: str, more_metrics: dict[str, float]) -> Trial:
        """The trial once every fold has a result. Its value is the mean test score of `scorer`."""
        outcomes = [result.outcome for result in sorted(self.results, key=lambda r: r.fold)]
        trial = replace(
            self.as_running(),
            finished=max(result.finished for result in self.results),
            output="\n".join(json.dumps(outcome, default=float) for outcome in outcomes),
        )
        # `error_score` is for cv_results_. The model must not take it for a measurement.
        if errors := [outcome["fit_error"] for outcome in outcomes if outcome["fit_error"]]:
            return replace(trial, state=TrialState.FAILED, reason=_last_error(errors[0]))
        means = _mean_scores(outcomes, scorer)
        if not math.isfinite(value := means[objective_name(scorer)]):
            return replace(trial, state=TrialState.FAILED, reason=f"its score is {value}")
        metrics = {k: v for k, v in (means | more_metrics).items() if math.isfinite(v)}
        return replace(
            trial, state=TrialState.COMPLETED, value=value, metrics=metrics, feasible=True
        )


def objective_name(scorer: str) -> str:
    return f"mean_test_{scorer}"


def _mean_scores(outcomes: list[dict[str, Any]], scorer: str) -> dict[str, float]:
    """By their names in ``cv_results_``. If none is named `scorer`, the first stands for it."""
    folds = [outcome["test_scores"] for outcome in outcomes]
    named = next((scores for scores in folds if isinstance(scores, dict)), None)
    if named is None:
        return {objective_name(scorer): _mean(folds)}
    means = {
        objective_name(name): _mean([f[name] if isinstance(f, dict) else f for f in folds])
        for name in named
    }
    return {objective_name(scorer): next(iter(means.values()))} | means


def _mean(scores: list[Any]) -> float:
    return sum(map(float, scores)) / len(scores)


def _last_error(traceback: str) -> str:
    """The line that names the exception: the first after the last of the indented frames."""
    frames = traceback.rpartition('\n  File "')[2].splitlines()
    return next((line for line in frames[1:] if line[:1].strip()), frames[0])[:300]
