"""An optimiser that follows an Optuna study, and hands out its points one at a time."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from dask_opt.bayes import Optimizer, Params, SpaceExhausted
from dask_opt.workflows.optuna._problem import Problem

#: For one trial, how many points may be passed over because they would repeat another.
_MOST_PASSED_OVER = 50


class StudySearch:
    """Serves a study from the trial `number` on, for as long as its problem stays the same."""

    def __init__(self, problem: Problem, options: Mapping[str, Any], number: int) -> None:
        self.problem = problem
        self._optimizer = Optimizer(
            problem.space, objectives=problem.objectives, constraints=problem.constraints, **options
        )
        # Another process with the same seed, or an earlier search, has had the first draws.
        self._optimizer.restore(self._optimizer.state | {"asked": number, "designed": number})
        self._rng = np.random.default_rng([self._optimizer.state["seed"], number])
        self._queue: deque[Params] = deque()
        self._passed_over: list[Params] = []
        self._told: set[int] = set()

    def next_point(self, trials: Sequence[FrozenTrial], batch_size: int) -> Params:
        """Our values by the study's names."""
        self._catch_up(trials)
        for _ in range(_MOST_PASSED_OVER):
            try:
                self._queue += () if self._queue else self._optimizer.ask(batch_size)
            except SpaceExhausted:  # A study cannot be refused a point, so it gets a repeat.
                point = self.problem.space.decode(self.problem.space.sample(1, self._rng)[0])
                break
            point = self._queue.popleft()
            if not self._would_repeat(self.problem.by_name(point), trials):
                break
            self._passed_over.append(point)
        return self.problem.by_name(point)

    def _catch_up(self, trials: Sequence[FrozenTrial]) -> None:
        optimizer, problem, taken = self._optimizer, self.problem, set()
        optimizer.forget(optimizer.pending)
        for trial in trials:
            if trial.number in self._told:
                continue
            if trial.state.is_finished():
                self._told.add(trial.number)
            if point := problem.point(trial):
                taken.add(problem.space.key(point))
                if trial.state.is_finished():
                    optimizer.tell(point, problem.result(trial))
                else:
                    optimizer.add_pending(point)
        self._queue = deque(p for p in self._queue if problem.space.key(p) not in taken)
        optimizer.add_pending([*self._passed_over, *self._queue])

    def _would_repeat(self, point: Params, trials: Sequence[FrozenTrial]) -> bool:
        """Whether a trial that ran its course got the same answer to everything that it asked.

        A point that is new to the optimiser may differ only in what the objective never asks for.
        """
        for trial in trials:
            ended = trial.state in (TrialState.COMPLETE, TrialState.PRUNED)
            if ended and trial.params and self._agrees(point, trial):
                asked = trial.params.items()
                if not any(asked < other.params.items() for other in trials):
                    return True
        return False

    def _agrees(self, point: Params, trial: FrozenTrial) -> bool:
        axes = self.problem.axes
        return all(
            asked.single()
            or (name in point and axes[name].decode(point[name], asked) == trial.params[name])
            for name, asked in trial.distributions.items()
        )
