"""The state of a search, kept in step with its study: what was tried, and what to try next."""

import itertools
import json
import secrets
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from dask_opt import InputError, Map
from dask_opt.bayes import Optimizer, Params, Space, SpaceExhausted
from dask_opt.storage.runs import (
    MAX_TRIALS,
    Recommendation,
    StudyMeta,
    StudyWriter,
    Trial,
    TrialState,
)
from dask_opt.workflows.tuning._settings import Experiment
from dask_opt.workflows.tuning._stopping import MedianStopper

_REMEDY = "Choose another --out; import_trials can bring the trials along"


@dataclass(frozen=True)
class Proposal:
    """New points, and the optimiser's state after it chose them."""

    points: list[Params]
    state: dict[str, Any]


@dataclass(frozen=True)
class OptimizerUpdate:
    """The optimiser, and the results that it has yet to be told. It may go to another thread."""

    optimizer: Optimizer
    points: list[Params]
    values: list[float]

    def tell(self) -> Optimizer:
        self.optimizer.tell(self.points, self.values)
        return self.optimizer

    def tell_and_ask(self, count: int, cluster_map: Map | None) -> Proposal:
        optimizer = self.tell()
        try:
            return Proposal(optimizer.ask(count, map=cluster_map), optimizer.state)
        except SpaceExhausted:
            return Proposal([], optimizer.state)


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
        self._saved = writer.meta()
        if self._saved.get("ended") == "failing":
            notify("No trial of the last run succeeded, so this one starts afresh.")
            writer.clear()
            self._saved = {}
        self.experiment = self._check_resumable(experiment) if self._saved else experiment
        self.settings = experiment.settings
        fresh = secrets.randbits(31) if self.settings.seed is None else self.settings.seed
        self.seed: int = self._saved.get("seed", fresh)
        self.stopper = MedianStopper(self.settings.sign)
        #: Trials that are in the study, and wait to be submitted.
        self.waiting: deque[Trial] = deque()
        #: The finished trials by state, imported ones apart.
        self.counts: Counter[TrialState] = Counter()
        self.best: float | None = None
        self.exhausted = False
        self._just_finished: list[Trial] = []
        self._untold: list[tuple[Params, float]] = []
        self._next_number = self._next_batch = self._proposed = 0
        self._imports = self._not_yet_imported(imported)
        self._resume()
        self._changed = bool(self._imports or self.waiting or self.budget_left)

    @property
    def budget_left(self) -> int:
        """How many more points the budget allows."""
        limit = self.settings.trial_limit or MAX_TRIALS
        return 0 if self.exhausted else max(0, limit - self._proposed)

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

    def begin(self) -> None:
        """Record this run's settings and the imported trials."""
        meta: StudyMeta = {
            "name": self.experiment.name,
            "objective": self.experiment.objective.description,
            "space": self.experiment.space.to_json(),
            "direction": self.settings.direction,
            "seed": self.seed,
            "budget": self.settings.trial_limit,
            "settings": self.settings.model_dump(),
            "ended": None,
        }
        if self._changed:
            meta["recommended"] = None
        self._writer.write(meta, self._imports)
        if self._imports:
            self._notify(f"Imported {len(self._imports)} earlier trials.")

    def update(self) -> OptimizerUpdate:
        """Hand over the results that have come since the last call."""
        # In order of number, so that the order in which trials end does not shape the run.
        for trial in sorted(self._just_finished, key=lambda trial: trial.number):
            self._learn_from(trial)
        untold, self._just_finished, self._untold = self._untold, [], []
        return OptimizerUpdate(self.optimizer, [p for p, _ in untold], [v for _, v in untold])

    def accept(self, proposal: Proposal) -> None:
        """Enter a proposal in the study, before any of it runs."""
        trials = [
            Trial(number=number, params=params, batch=self._next_batch)
            for number, params in enumerate(proposal.points, self._next_number)
        ]
        self._writer.write({"optimizer_state": proposal.state}, trials)
        self._next_number += len(trials)
        self._proposed += len(trials)
        self._next_batch += 1
        self.exhausted = not trials
        self.waiting += trials

    def record(self, trials: Iterable[Trial]) -> None:
        """Write the progress or the end of trials to the study."""
        trials = [
            replace(t, estimate=self.stopper.estimate(t)) if t.state == TrialState.STOPPED else t
            for t in trials
        ]
        self._writer.update(trials)
        for trial in trials:
            if trial.state.finished:
                self._count(trial)
                self._just_finished.append(trial)

    def give_up(self) -> None:
        """Mark a study in which nothing has worked, so that the next run starts afresh."""
        if not self.has_worked:
            self._writer.write({"ended": "failing"})

    def end(self) -> None:
        """Record why the run ended, and which trial to use."""
        spent = self.counts.total() >= (self.settings.trial_limit or MAX_TRIALS)
        reason = "budget" if spent else "exhausted" if self.exhausted else "time_budget"
        self._writer.write({"ended": reason})
        if self._changed or not self._saved.get("recommended"):
            choice = self._recommend()
            self._writer.write({"recommended": asdict(choice) if choice else None})

    def _learn_from(self, trial: Trial) -> None:
        self._untold.append((trial.params, trial.told))
        if self.settings.early_stopping:
            self.stopper.add(trial)

    def _count(self, trial: Trial) -> None:
        self.counts[trial.state] += trial.batch is not None
        if trial.state == TrialState.COMPLETED:
            values = [trial.told] if self.best is None else [trial.told, self.best]
            self.best = min(values, key=lambda value: self.settings.sign * value)

    def _recommend(self) -> Recommendation | None:
        if self.best is None:
            return None
        completed = [
            Recommendation(trial=trial.number, params=trial.params, value=trial.told)
            for trial in self._writer.trials()
            if trial.state == TrialState.COMPLETED
        ]
        # Random search has no model, and loads none unless it is told of noise.
        if self.settings.strategy != "random" or self.settings.noise:
            choice = self.update().tell().recommend()
            for each in completed:
                if choice.noisy and each.params == choice.params:
                    return replace(each, value=choice.value, std=choice.std, noisy=True)
        return next(each for each in completed if each.value == self.best)

    def _resume(self) -> None:
        unfinished = {trial.batch for trial in self._writer.trials() if not trial.state.finished}
        for trial in itertools.chain(self._writer.trials(), self._imports):
            self._next_number = trial.number + 1
            if trial.batch is not None:
                self._next_batch, self._proposed = trial.batch + 1, self._proposed + 1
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
                new.append(replace(trial, number=next(numbers)))
        return new

    def _identity(self, trial: Trial) -> object:
        return self.experiment.space.key(trial.params), f"{trial.told:.12g}"

    def _check_resumable(self, experiment: Experiment) -> Experiment:
        """Refuse to mix a study with trials that mean something else."""
        earlier, place = self._saved, self._writer.directory
        before, now = earlier["space"], experiment.space.to_json()
        for name in {**before, **now}:
            was, becomes = (json.dumps(each.get(name, "absent")) for each in (before, now))
            if was != becomes:
                raise InputError(
                    f"{place} holds a study of another space: parameter {name!r} was {was}, and "
                    f"is now {becomes}. {_REMEDY}."
                )
        if earlier["direction"] != experiment.settings.direction:
            raise InputError(
                f"{place} holds a study whose direction is {earlier['direction']}. {_REMEDY}."
            )
        if experiment.settings.seed not in (None, earlier["seed"]):
            self._notify(f"Warning: this study keeps its seed, {earlier['seed']}.")
        if experiment.objective.description != earlier["objective"]:
            self._notify(f"Warning: the earlier trials had the objective {earlier['objective']}.")
        # The order of the parameters is that of the model's columns, so it must stay.
        return replace(experiment, space=Space.from_json(before))
