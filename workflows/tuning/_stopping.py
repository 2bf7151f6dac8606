"""Early stopping by the median rule, and what the optimiser is told of a stopped trial."""

from collections import deque

import numpy as np

from dask_opt import FloatArray
from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows.tuning.worker import StoppingRule

#: No trial is stopped before this many have reported and finished.
LEAST_PEERS = 5
#: Nor in this first part of a usual trial's steps, where curves still cross.
GRACE = 0.2
_MOST_PEERS, _MOST_STEPS = 200, 100


class MedianStopper:
    """Stops a trial whose best report is worse than that of half the finished ones by then.

    Each trial takes a copy of the rule to its worker, so a report needs no answer from the
    driver. In batches the rule depends on earlier batches alone, so one seed gives one run.
    """

    def __init__(self, sign: int) -> None:
        self._sign = sign
        #: Each peer's steps, and its lowest loss up to each.
        self._peers: deque[tuple[FloatArray, FloatArray]] = deque(maxlen=_MOST_PEERS)
        #: The steps and the final loss of completed trials.
        self._completed: deque[tuple[FloatArray, float]] = deque(maxlen=_MOST_PEERS)
        self._rule: StoppingRule | None = None

    def add(self, trial: Trial) -> None:
        """Learn from a finished trial."""
        if not trial.curve or trial.state == TrialState.FAILED:
            return
        steps, values = np.transpose(trial.curve)
        self._peers.append((steps, np.minimum.accumulate(self._sign * values)))
        if trial.state == TrialState.COMPLETED:
            self._completed.append((steps, self._sign * trial.told))
        self._rule = None

    def rule(self) -> StoppingRule | None:
        """The rule for a trial that starts now, or None while too few have finished."""
        if self._rule is None and self._completed and len(self._peers) >= LEAST_PEERS:
            by_length = sorted((steps for steps, _ in self._completed), key=lambda steps: steps[-1])
            usual = by_length[len(by_length) // 2]
            steps = usual[usual >= usual[0] + GRACE * (usual[-1] - usual[0])]
            steps = steps[:: 1 + len(steps) // _MOST_STEPS]
            medians = self._sign * np.median(self._losses_at(steps), axis=0)
            self._rule = StoppingRule(
                tuple(steps.tolist()), tuple(medians.tolist()), self._sign, float(usual[-1])
            )
        return self._rule

    def estimate(self, trial: Trial) -> float | None:
        """A stand-in for a stopped trial's result, for the optimiser.

        Reports need not be on the scale of results, so the last one would not do. If 70% of the
        other trials had a better report by its last step, this is the result that 70% of the
        completed trials beat.
        """
        if not trial.curve or not self._completed:
            return None
        steps, values = np.transpose(trial.curve)
        rank = np.mean(self._losses_at(steps[-1:]) < np.min(self._sign * values))
        return self._sign * float(np.quantile([loss for _, loss in self._completed], rank))

    def _losses_at(self, steps: FloatArray) -> FloatArray:
        """A row for each peer. One that has ended keeps its best, or the median would drift."""
        rows = []
        for own, losses in self._peers:
            at = np.searchsorted(own, steps, side="right") - 1
            rows.append(np.where(at < 0, np.inf, losses[at]))
        return np.array(rows)
