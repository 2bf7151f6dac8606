"""The state of a search, kept in step with its study: what was tried, and what to try next."""

import itertools
import math
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from dask_opt import Map, asks_to_stop
from dask_opt.bayes import Estimate, Optimizer, Params, SpaceExhausted
from dask_opt.storage.runs import (
    MAX_TRIALS,
    Recommendation,
    StudyMeta,
    StudyWriter,
    Trial,
    TrialState,
    with_folder,
)
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._resuming import resumed_experiment
from dask_opt.workflows.tuning._standing import Standing, judge
from dask_opt.workflows.tuning._stopping import BudgetLeft, EarlyStopper, Plan
from dask_opt.workflows.tuning.worker import StoppingRule, set_aside_folders


@dataclass(frozen=True)
class Proposal:
    """New points, and the optimiser's state after it chose them."""

    points: list[Params]
    state: dict[str, Any]
    #: Where each of the points that are short trials stops, by its place in `points`.
    short_steps: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class OptimizerUpdate:
    """The optimiser, and the results that it has yet to be told. It may go to another thread."""

    optimizer: Optimizer
    points: list[Params]
    results: list[Any]
    #: Points that the user wants run first.
    start: list[Params]
    plan: Plan

    def tell(self) -> Optimizer:
        self.optimizer.tell(self.points, self.results)
        return self.optimizer

    def tell_and_ask(self, count: int, cluster_map: Map | None) -> Proposal:
        optimizer, step = self.tell(), self.plan.short_step
        given = (self.start + self.plan.reruns)[:count] if step is None else self.start
        optimizer.add_pending(given)
        try:
            chosen = optimizer.ask(count - len(given), map=cluster_map)
        except SpaceExhausted:
            chosen = []
        if step is None:
            return Proposal(given + chosen, optimizer.state)
        if not given + chosen:  # No point is new, but stopped ones may be worth finishing.
            optimizer.add_pending(self.plan.reruns)
            return Proposal(self.plan.reruns, optimizer.state)
        short_steps = dict.fromkeys(range(len(given), len(given + chosen)), step)
        return Proposal(given + chosen, optimizer.state, short_steps)


class Search:
    """Opens or resumes the study of `writer`. Finished trials stay on disk, not in memory."""

    def __init__(
        self,
        experiment: Experiment,
        writer: StudyWriter,
        imported: Sequence[Trial],
        notify: Callable[[str], None],
    ) -> None:
        self._writer, self._notify = writer, notify
        self.directory = writer.directory
        self._saved = writer.meta()
        if self._saved.get("ended") == "failing":
            notify("No trial of the last run succeeded, so this one starts afresh.")
            writer.clear()
            self._saved = {}
        if self._saved:
            experiment = resumed_experiment(experiment, self._saved, writer.directory, notify)
            if lost := self._saved.get("lost_trials"):
                notify(f"The {len(lost)} trials that failed in the outage will run again.")
                writer.reopen(lost)
        elif aside := set_aside_folders(writer.directory):
            notify(f"The folders of an earlier study's trials are now in {aside}.")
        self.experiment, self.settings, self.goal = experiment, experiment.settings, experiment.goal
        fresh = secrets.randbits(31) if self.settings.seed is None else self.settings.seed
        self.seed: int = self._saved.get("seed", fresh)
        # A short trial tells nothing of a constrained metric, so it cannot be judged a winner.
        self._stopper = EarlyStopper(
            experiment.space, self.settings.sign, short_trials=not self.goal.metric_constraints
        )
        #: Trials that are in the study, and wait to be submitted.
        self.waiting: deque[Trial] = deque()
        #: The finished trials by state, imported ones apart.
        self.counts: Counter[TrialState] = Counter()
        self.standing = Standing(self.goal, experiment.target, self.settings.patience)
        self._exhausted = self._callback_stopped = False
        self._start = {experiment.space.key(params): params for params in experiment.start}
        self._just_finished: list[Trial] = []
        self._untold: list[tuple[Params, Any]] = []
        self._next_number = self._next_batch = self._proposed = 0
        self._imports = self._not_yet_imported(imported)
        self._resume()
        self._changed = bool(self._imports or self.waiting or self.budget_left)

    @property
    def budget_left(self) -> int:
        """How many more points may be proposed."""
        limit = self.settings.trial_limit or MAX_TRIALS
        return 0 if self._reason_to_stop else max(0, limit - self._proposed)

    @property
    def _reason_to_stop(self) -> str | None:
        if self._callback_stopped:
            return "callback"
        return self.standing.reason_to_stop or ("exhausted" if self._exhausted else None)

    @property
    def has_worked(self) -> bool:
        """Whether any trial of the study's own has ended without failing."""
        return self.counts.total() > self.counts[TrialState.FAILED]

    @cached_property
    def optimizer(self) -> Optimizer:
        optimizer = self.experiment.optimizer(self.seed)
        if state := self._saved.get("optimizer_state"):
            optimizer.restore(state)
        optimizer.add_pending([trial.params for trial in self.waiting])
        return optimizer

    def trials(self) -> Iterator[Trial]:
        """The study's trials, read from disk."""
        return self._writer.trials()

    def begin(self) -> None:
        """Record this run's settings and the imported trials."""
        meta: StudyMeta = {
            "name": self.experiment.name,
            "objective": self.experiment.objective.description,
            "space": self.experiment.space.to_json(),
            "direction": next(iter(self.goal.objectives.values())),
            "objectives": self.goal.objectives,
            "constraints": self.goal.constraints,
            "seed": self.seed,
            "budget": self.settings.trial_limit,
            "settings": self.settings.model_dump(),
            "ended": None,
        }
        if self._changed:
            meta["recommended"], meta["code"] = None, self.experiment.objective.code
            meta["run_starts"] = [*self._saved.get("run_starts", ()), time.time()]
        self._writer.write(meta, self._imports)
        if self._imports:
            self._notify(f"Imported {len(self._imports)} earlier trials.")

    def update(self, asked: int = 0, seconds_left: float = math.inf) -> OptimizerUpdate:
        """Hand over the results since the last call, and a plan for the next `asked` trials."""
        # In order of number, so that the order in which trials end does not shape the run.
        for trial in sorted(self._just_finished, key=lambda trial: trial.number):
            self._learn_from(trial)
        untold, self._just_finished, self._untold = self._untold, [], []
        plan = self._stopper.plan(asked, self._left(seconds_left))
        untold += self._stopper.estimates(plan)
        start = [self._start.pop(key) for key in list(itertools.islice(self._start, asked))]
        points, results = [params for params, _ in untold], [result for _, result in untold]
        return OptimizerUpdate(self.optimizer, points, results, start, plan)

    def _left(self, seconds: float) -> BudgetLeft:
        trials, settings = self.budget_left, self.settings
        shares = (
            trials / (settings.trial_limit or MAX_TRIALS),
            seconds / (settings.time_budget or 1),
        )
        return BudgetLeft(min(trials, self.standing.patience_left), seconds, min(shares))

    def accept(self, proposal: Proposal) -> None:
        """Enter a proposal in the study, before any of it runs."""
        trials = [
            Trial(number=number, params=params, batch=self._next_batch)
            for number, params in enumerate(proposal.points, self._next_number)
        ]
        meta: StudyMeta = {"optimizer_state": proposal.state}
        if self.settings.early_stopping:
            for place, trial in enumerate(trials):
                self._stopper.expect(trial, proposal.short_steps.get(place))
            meta["short_steps"] = self._stopper.short_steps
        self._writer.write(meta, trials)
        self._next_number += len(trials)
        self._proposed += len(trials)
        self._next_batch += 1
        self._exhausted = not trials
        self.waiting += trials

    def rule(self, trial: Trial) -> StoppingRule | None:
        """When a trial that starts now is to stop early."""
        return self._stopper.rule(trial)

    def record(self, trials: Iterable[Trial]) -> list[Trial]:
        """Write the progress or the end of trials to the study, and return the finished ones."""
        trials = [self._conclude(trial) for trial in trials]
        self._writer.update(trials)
        finished = [trial for trial in trials if trial.state.finished]
        for trial in finished:
            self._count(trial)
        self._just_finished += finished
        return finished

    def call_back(self, trial: Trial) -> None:
        """Show a finished trial to the user's callback, which may stop the run."""
        if callback := self.experiment.callback:
            own = replace(trial, params=dict(trial.params), metrics=dict(trial.metrics))
            self._callback_stopped |= asks_to_stop(
                callback(with_folder(own, self._writer.directory))
            )

    def give_up(self, lost: Sequence[int]) -> None:
        """Have the next run repeat the `lost` trials, or start afresh if nothing has worked."""
        if lost:
            self._writer.write({"ended": "outage", "lost_trials": sorted(lost)})
        elif not self.has_worked:
            self._writer.write({"ended": "failing"})

    def end(self) -> None:
        """Record why the run ended, and which trial to use."""
        spent = self.counts.total() >= (self.settings.trial_limit or MAX_TRIALS)
        reason = self._reason_to_stop
        if spent and reason != "target":
            reason = "budget"
        self._writer.write({"ended": reason or "time_budget"})
        if self._changed or not self._saved.get("recommended"):
            choice = self._recommend()
            self._writer.write({"recommended": asdict(choice) if choice else None})

    def _conclude(self, trial: Trial) -> Trial:
        """What the study is to hold of a trial from a worker. One with retries left waits again."""
        trial = judge(self.goal, trial)
        if trial.state == TrialState.STOPPED:
            return replace(trial, estimate=self._stopper.estimate(trial))
        if trial.state == TrialState.FAILED and trial.attempts <= self.settings.retries:
            self._notify(f"Trial {trial.number} failed, and will run again: {trial.reason}")
            trial = Trial(
                number=trial.number,
                params=trial.params,
                batch=trial.batch,
                attempts=trial.attempts + 1,
            )
            self.waiting.appendleft(trial)
        return trial

    def _learn_from(self, trial: Trial) -> None:
        completed = trial.state == TrialState.COMPLETED
        self._untold.append((trial.params, trial.metrics if completed else Estimate(trial.told)))
        if self.settings.early_stopping:
            self._stopper.add(trial)

    def _count(self, trial: Trial) -> None:
        self.counts[trial.state] += trial.batch is not None
        self.standing.add(trial)

    def _recommend(self) -> Recommendation | None:
        if self.standing.best_number is None:
            return None
        feasible = {
            trial.number: Recommendation(trial=trial.number, params=trial.params, value=trial.told)
            for trial in self._writer.trials()
            if trial.feasible
        }
        # Random search has no model, and loads none unless it is told of noise.
        if self.settings.strategy != "random" or self.settings.noise:
            choice = self._optimizer_of_results().recommend()
            for each in feasible.values():
                if choice.noisy and each.params == choice.params:
                    return replace(each, value=choice.value, std=choice.std, noisy=True)
        return feasible[self.standing.best_number]

    def _optimizer_of_results(self) -> Optimizer:
        """One that knows no estimates, so that a recommendation rests on results alone."""
        if not self.counts[TrialState.STOPPED]:
            return self.update().tell()
        optimizer = self.experiment.optimizer(self.seed)
        for trial in self._writer.trials():
            if trial.state == TrialState.COMPLETED:
                optimizer.tell(trial.params, trial.metrics)
        return optimizer

    def _resume(self) -> None:
        unfinished = {trial.batch for trial in self._writer.trials() if not trial.state.finished}
        short_steps = self._saved.get("short_steps", {})
        for trial in itertools.chain(self._writer.trials(), self._imports):
            self._next_number = trial.number + 1
            if self._start:
                self._start.pop(self.experiment.space.key(trial.params), None)
            if trial.batch is not None:
                self._next_batch, self._proposed = trial.batch + 1, self._proposed + 1
            if self.settings.early_stopping:
                self._stopper.expect(trial, short_steps.get(str(trial.number)))
            if not trial.state.finished:
                self.waiting.append(trial)
                continue
            self._count(trial)
            # As in an unbroken run, the optimiser learns of a batch only when all of it is done.
            if trial.batch in unfinished:
                self._just_finished.append(trial)
            else:
                self._learn_from(trial)
        room = max(0, (self.settings.trial_limit or MAX_TRIALS) - self.counts.total())
        while len(self.waiting) > room:
            self.waiting.pop()

    def _not_yet_imported(self, trials: Sequence[Trial]) -> list[Trial]:
        """Those of `trials` that the study lacks, numbered to follow its own."""
        known = Counter(map(self._identity, self._writer.trials() if trials else ()))
        numbers, new = itertools.count(known.total()), []
        for trial in trials:
            known[self._identity(trial)] -= 1
            if known[self._identity(trial)] < 0:
                new.append(judge(self.goal, replace(trial, number=next(numbers))))
        return new

    def _identity(self, trial: Trial) -> object:
        return self.experiment.space.key(trial.params), f"{trial.told:.12g}"
