"""One fit of one candidate on one fold, wherever it runs."""

import os
import socket
import time
from dataclasses import dataclass, field
from typing import Any, Protocol

from sklearn import clone, config_context, get_config
from sklearn.model_selection._validation import _fit_and_score


@dataclass(frozen=True, kw_only=True)
class Fit:
    trial: int
    fold: int
    params: dict[str, Any]
    #: More arguments of `_fit_and_score`, for scikit-learn's callbacks.
    hooks: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class FitResult:
    trial: int
    fold: int
    #: As `_fit_and_score` returns it: scores, times and ``fit_error``.
    outcome: dict[str, Any]
    started: float
    finished: float
    worker: str | None = None


class FitRunner(Protocol):
    """Runs fits in about the order in which they come."""

    def slots(self) -> int:
        """How many fits can run at once."""

    def submit(self, fit: Fit) -> None: ...

    def next_result(self) -> FitResult:
        """Wait for any fit to end, and raise what it raised."""


@dataclass(frozen=True, kw_only=True)
class CrossValidation:
    """All that the fits of a search share. It goes to each worker once."""

    estimator: Any
    X: Any
    y: Any
    #: The training rows and the test rows of each fold.
    folds: list[tuple[Any, Any]]
    scorer: Any
    fit_params: dict[str, Any]
    score_params: dict[str, Any]
    return_train_score: bool
    error_score: float | str
    verbose: int
    n_iter: int
    config: dict[str, Any] = field(default_factory=get_config)

    def run(self, fit: Fit) -> FitResult:
        """Fit and score with scikit-learn's own function, so that scores are what it would give."""
        train, test = self.folds[fit.fold]
        started = time.time()
        with config_context(**self.config):
            outcome = _fit_and_score(
                clone(self.estimator),
                self.X,
                self.y,
                scorer=self.scorer,
                train=train,
                test=test,
                verbose=self.verbose,
                parameters=fit.params,
                fit_params=self.fit_params,
                score_params=self.score_params,
                return_train_score=self.return_train_score,
                return_times=True,
                split_progress=(fit.fold, len(self.folds)),
                candidate_progress=(fit.trial, self.n_iter),
                error_score=self.error_score,
                **fit.hooks,
            )
        return FitResult(
            trial=fit.trial,
            fold=fit.fold,
            outcome=outcome,
            started=started,
            finished=time.time(),
            worker=f"{socket.gethostname()}, process {os.getpid()}",
        )

    def lost(self, fit: Fit, reason: str) -> FitResult:
        """The result of a fit that never returned one."""
        outcome = {"test_scores": self.error_score, "fit_time": 0.0, "score_time": 0.0}
        outcome |= {"train_scores": self.error_score} if self.return_train_score else {}
        now = time.time()
        outcome["fit_error"] = reason
        return FitResult(trial=fit.trial, fold=fit.fold, outcome=outcome, started=now, finished=now)
