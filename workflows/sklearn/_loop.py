"""The loop of a search: propose a batch, fit it, and learn from the batch before it.

Two batches are under way at a time, so workers have fits while the optimiser thinks. A batch is
chosen from all the batches but the last, whichever fits end first. So the seed fixes the search.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask_opt.bayes import MAX_ASK, Optimizer, SpaceExhausted
from dask_opt.storage.runs import Trial
from dask_opt.workflows.sklearn._candidates import Candidate
from dask_opt.workflows.sklearn._fits import Fit, FitResult, FitRunner
from dask_opt.workflows.sklearn._space import SearchSpace
from dask_opt.workflows.sklearn._study import SearchStudy

_BATCHES_UNDER_WAY = 2
#: However large the cluster, a search has this many batches to learn from.
_LEAST_BATCHES = 8
#: A batch grows to this share of the candidates so far: each tells less, and the model costs more.
_GROWTH = 1 / 12


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    n_iter: int
    n_splits: int
    batch_size: int | None
    #: The name of the score to maximise.
    scorer: str
    #: Gives `Fit.hooks`, from the fit's number.
    hooks: Callable[[int], dict[str, Any]]


class SearchLoop:
    """Begins where `study` was left."""

    def __init__(self, space: SearchSpace, study: SearchStudy, settings: LoopSettings) -> None:
        self._space, self._study, self._settings = space, study, settings
        rows = space.stored.all_rows(most=settings.n_iter)
        #: If every point is to be tried, there is nothing to learn.
        self._tries_all = rows is not None
        self._budget = settings.n_iter if rows is None else len(rows)
        strategy = "random" if self._tries_all else "auto"
        self._optimizer = Optimizer(
            space.stored, seed=study.seed, direction="maximize", strategy=strategy
        )
        self.candidates = [self._candidate(trial) for trial in study.trials[: self._budget]]
        by_batch = itertools.groupby(self.candidates, lambda candidate: candidate.trial.batch)
        #: The batches that the optimiser has not been told of.
        self._batches = deque(list(batch) for _, batch in by_batch)

    @property
    def fits_left(self) -> int:
        finished = sum(candidate.trial.state.finished for candidate in self.candidates)
        return (self._budget - finished) * self._settings.n_splits

    def run(self, runner: FitRunner) -> None:
        self._resume(runner)
        while True:
            while len(self._batches) < _BATCHES_UNDER_WAY and len(self.candidates) < self._budget:
                self._propose(runner)
            if not self._batches:
                return
            batch = self._batches.popleft()
            while not all(candidate.trial.state.finished for candidate in batch):
                self._record(runner.next_result())
            trials = [candidate.trial for candidate in batch]
            self._optimizer.tell([t.params for t in trials], [t.told for t in trials])

    def _resume(self, runner: FitRunner) -> None:
        if self._study.optimizer_state:
            self._optimizer.restore(self._study.optimizer_state)
        self._optimizer.add_pending([candidate.trial.params for candidate in self.candidates])
        for candidate in self.candidates:
            if not candidate.trial.state.finished:
                self._submit(candidate, runner)

    def _propose(self, runner: FitRunner) -> None:
        first = len(self.candidates)
        try:
            points = self._optimizer.ask(
                min(self._batch_size(runner), self._budget - first, MAX_ASK)
            )
        except SpaceExhausted:
            self._budget = first
            return
        number = (self.candidates[-1].trial.batch or 0) + 1 if first else 0
        trials = [Trial(number=n, params=p, batch=number) for n, p in enumerate(points, first)]
        self._study.add(trials, self._optimizer.state)
        self._batches.append([self._candidate(trial) for trial in trials])
        self.candidates += self._batches[-1]
        for candidate in self._batches[-1]:
            self._submit(candidate, runner)

    def _batch_size(self, runner: FitRunner) -> int:
        settings = self._settings
        if self._tries_all:
            return self._budget
        if settings.batch_size:
            return settings.batch_size
        to_fill = min(runner.slots() / settings.n_splits, settings.n_iter / _LEAST_BATCHES)
        return max(2, math.ceil(to_fill), int(_GROWTH * len(self.candidates)))

    def _candidate(self, trial: Trial) -> Candidate:
        return Candidate(trial, self._space.candidate(trial.params))

    def _submit(self, candidate: Candidate, runner: FitRunner) -> None:
        number, n_splits = candidate.trial.number, self._settings.n_splits
        for fold in range(n_splits):
            hooks = self._settings.hooks(number * n_splits + fold)
            runner.submit(Fit(trial=number, fold=fold, params=candidate.params, hooks=hooks))

    def _record(self, result: FitResult) -> None:
        candidate = self.candidates[result.trial]
        candidate.results.append(result)
        if len(candidate.results) == self._settings.n_splits:
            numbers = self._space.hidden_numbers(candidate.trial.params)
            candidate.trial = candidate.as_finished(self._settings.scorer, numbers)
            self._study.update(candidate.trial)
        elif len(candidate.results) == 1:
            self._study.update(candidate.as_running())
