"""Early stopping: which trials are short on purpose, which run again, and which are hopeless.

A search alternates between two kinds of proposal. Short trials all stop at one early step, and
the optimiser is told how they would have ended. Long ones are the stopped trials that can still
win, run again from their start, and new points, which stop only once they are hopeless. A batch
is all short or all long, because it takes as long as its longest trial.
"""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from dask_opt.bayes import Estimate, Params, Space, likely_winners
from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows.tuning._forecast import Forecast, PastTrial, best_and_newest
from dask_opt.workflows.tuning.worker import StoppingRule

#: No trial is stopped before this many have reported and completed.
_LEAST_COMPLETED = 4
#: How well the level at a step must correlate with the result for short trials to end there,
#: and for any trial to be stopped there.
_SHORT_CORRELATION, _LEAST_CORRELATION = 0.6, 0.5
#: Short trials cannot tell good points apart if noise moves their levels by more than this share
#: of the distance from the median result to the best. Good points lie far closer together than
#: that, and with more noise it pays better to stop only the hopeless.
_MOST_SCATTER = 0.05
#: A longer trial saves too little to pay for running the good ones twice.
_LONGEST_SHORT = 0.4
#: Trials are short while the stopped ones have taken less than this times the others' steps.
#: With more, a run that is cut off has too much that it never finishes.
_STOPPED_PER_COMPLETED = 0.7
#: This last share of a budget goes to long trials, and at least this many of them.
_LONG_SHARE, _LAST_TRIALS = 0.2, 3
#: With less than this chance to beat the best result, a trial stops, or does not run again.
_HOPELESS, _WORTH_A_RERUN = 0.02, 0.1
#: At most this share of a long proposal is trials that run again.
_RERUN_SHARE = 0.5
#: Another short trial can settle the noise in an estimate, but no other doubt. So when it chooses
#: short trials, the optimiser is told only this share of the doubt, or it would go there again.
_DOUBT_WHEN_SHORT = 0.02
#: The newest stopped trials are kept up to date, and the best of those may run again.
_MOST_STOPPED, _MOST_CANDIDATES = 1000, 200


@dataclass(frozen=True)
class BudgetLeft:
    """What is left of a run: in trials, in seconds, and as the lesser share of the two."""

    trials: float
    seconds: float
    share: float


@dataclass(frozen=True)
class Plan:
    """For one proposal."""

    #: Where its new points stop, if they are short.
    short_step: float | None = None
    #: Stopped trials that can still win, the most promising first.
    reruns: list[Params] = field(default_factory=list)


class EarlyStopper:
    """Learns from finished trials, and plans the next ones.

    Each trial takes its rule to its worker, so a report needs no answer from the driver. In
    batches all depends on earlier batches alone, so one seed gives one run.
    """

    def __init__(self, space: Space, sign: int, *, short_trials: bool) -> None:
        self._space, self._sign, self._short_trials = space, sign, short_trials
        self._completed: list[PastTrial] = []
        #: The stopped trials that have not run again, and those that are running again.
        self._stopped: dict[Hashable, PastTrial] = {}
        self._reruns: dict[Hashable, PastTrial] = {}
        #: Stopped trials that have dropped out of `_stopped` since the last `estimates`.
        self._retired: dict[Hashable, PastTrial] = {}
        #: How many trials were stopped at each step, and how many completed.
        self._stops: Counter[float] = Counter()
        self._completions = 0
        #: The trials not yet learned from, by number: where each stops if it is short.
        self._open: dict[int, float | None] = {}
        self._best_loss = math.inf
        self._forecast: Forecast | None = None

    def expect(self, trial: Trial, short_step: float | None) -> None:
        """Note a trial that has been proposed."""
        self._open[trial.number] = short_step
        if past := self._stopped.pop(key := self._space.key(trial.params), None):
            self._reruns[key] = past

    @property
    def short_steps(self) -> dict[str, float]:
        """What the study must keep for `expect`: where each open short trial stops, by number."""
        return {str(number): step for number, step in self._open.items() if step is not None}

    def add(self, trial: Trial) -> None:
        """Learn from a finished trial."""
        key = self._space.key(trial.params)
        self._open.pop(trial.number, None)
        self._reruns.pop(key, None)
        self._retired.pop(key, None)
        if trial.feasible:
            self._best_loss = min(self._best_loss, self._sign * trial.told)
        if not trial.curve or math.isnan(trial.told):
            return
        past = PastTrial.of(trial, self._space, self._sign)
        if trial.state == TrialState.COMPLETED:
            self._completed, self._forecast = best_and_newest([*self._completed, past]), None
            self._completions += 1
        else:
            self._stopped[key] = past
            self._stops[past.steps[-1]] += 1
            if len(self._stopped) > _MOST_STOPPED:
                oldest = next(iter(self._stopped))
                self._retired[oldest] = self._stopped.pop(oldest)

    def plan(self, count: int, left: BudgetLeft) -> Plan:
        """The plan for the next `count` trials."""
        if not self._short_trials or not count or not (forecast := self._current_forecast()):
            return Plan()
        step = self._short_step(forecast)
        # A short trial is of use only if there is room to finish it afterwards.
        ending = (
            left.share < _LONG_SHARE
            or left.trials - count < _LAST_TRIALS
            or left.seconds < (1 + _LONGEST_SHORT) * forecast.usual.seconds
        )
        if ending or forecast.misleads or not self._is_short_turn(forecast):
            step = None
        return Plan(step, self._likely_winners(forecast, math.ceil(_RERUN_SHARE * count)))

    def rule(self, trial: Trial) -> StoppingRule | None:
        """The rule for a trial that starts now, or None if it is to run to its end."""
        forecast = self._current_forecast()
        if not forecast or self._space.key(trial.params) in self._reruns:
            return None
        last_step = float(forecast.usual.steps[-1])
        if (step := self._open.get(trial.number)) is not None:
            return StoppingRule((), (), self._sign, last_step, short_step=step)
        if self._best_loss == math.inf or forecast.misleads:
            return None
        row = self._space.encode([trial.params])[0]
        levels = [
            forecast.as_report(model.hopeless_level(row, self._best_loss, _HOPELESS))
            if model.correlation >= _LEAST_CORRELATION
            else math.inf
            for model in forecast.models
        ]
        thresholds = tuple(self._sign * level for level in levels)
        return StoppingRule(
            forecast.steps, thresholds, self._sign, last_step, forecast.by_best, forecast.noises
        )

    def estimate(self, trial: Trial) -> float | None:
        """The result that a stopped trial would have had, as far as is known now."""
        if not trial.curve or not (forecast := self._current_forecast()):
            return None
        past = PastTrial.of(trial, self._space, self._sign)
        return self._sign * float(forecast.predict([past])[0, 0])

    def estimates(self, plan: Plan) -> list[tuple[Params, Estimate]]:
        """What to tell the optimiser of the stopped trials. Each completed trial changes it."""
        # A retired trial goes back to the estimate in the study, which a resumed run has too.
        told = [(t.params, Estimate(self._sign * t.loss)) for t in self._retired.values()]
        self._retired = {}
        if forecast := self._current_forecast():
            stopped = list(self._stopped.values())
            losses, stds, scatters = forecast.predict(stopped).T
            if plan.short_step is not None:
                stds = np.hypot(_DOUBT_WHEN_SHORT * stds, scatters)
            for trial, loss, std in zip(stopped, losses.tolist(), stds.tolist(), strict=True):
                told.append((trial.params, Estimate(self._sign * loss, std)))
        return told

    def _current_forecast(self) -> Forecast | None:
        if self._forecast is None and self._completions >= _LEAST_COMPLETED:
            self._forecast = Forecast(self._completed)
        return self._forecast if self._forecast and self._forecast.steps else None

    def _short_step(self, forecast: Forecast) -> float | None:
        """The first checkpoint that says enough about the end, if that is early enough."""
        for step, model in zip(forecast.steps, forecast.models, strict=True):
            if (
                forecast.share(step) <= _LONGEST_SHORT
                and model.correlation >= _SHORT_CORRELATION
                and model.scatter <= _MOST_SCATTER * forecast.spread
            ):
                return step
        return None

    def _is_short_turn(self, forecast: Forecast) -> bool:
        short = Counter(step for step in self._open.values() if step is not None)
        stopped = sum(forecast.share(step) * n for step, n in (self._stops + short).items())
        completed = self._completions + len(self._open) - short.total()
        return stopped < _STOPPED_PER_COMPLETED * completed

    def _likely_winners(self, forecast: Forecast, count: int) -> list[Params]:
        """Each must have a chance against the best result, and those that are running again."""
        if not (stopped := list(self._stopped.values())):
            return []
        order = np.argsort(forecast.predict(stopped)[:, 0], kind="stable")
        stopped = [stopped[row] for row in order[:_MOST_CANDIDATES]]
        draws = forecast.sample([*stopped, *self._reruns.values()])
        to_beat = draws[len(stopped) :].min(axis=0, initial=self._best_loss)
        rows = likely_winners(draws[: len(stopped)], to_beat, count, _WORTH_A_RERUN)
        return [stopped[row].params for row in rows]
