"""The batch strategies. Each maps a situation and a count to that many rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dask_opt._typing import FloatArray
from dask_opt.bayes import _baselines
from dask_opt.bayes._greedy import Greedy, candidates
from dask_opt.bayes._joint import Climb, best_climb
from dask_opt.bayes._situation import Situation

Strategy = Callable[[Situation, int], FloatArray]

#: The restarts of `oei`, as in §2.3.2.
_RESTARTS = 20
#: A larger batch is chosen in parts of this size, each believed before the next.
_LARGEST_JOINT = 200
SHARE = [0.25]


def oei(situation: Situation, count: int) -> FloatArray:
    """The thesis's method: the batch of highest OEI, by local ascent from random batches."""
    greedy, space = _believing_pending(situation, count), situation.space
    batch: list[FloatArray] = []
    while size := min(count - len(batch), _LARGEST_JOINT):
        restarts = _RESTARTS if situation.oei_method == "simplex" else 2
        restarts = max(2, min(restarts, 2 * _RESTARTS * 20 // size))
        starts = [space.sample(size, situation.rng) for _ in range(restarts)]
        batch += _joint_batch(greedy, starts, iterations=60)
    return np.array(batch)


def auto(situation: Situation, count: int) -> FloatArray:
    greedy = _believing_pending(situation, count)
    batch: list[FloatArray] = []
    for _ in range(count - int(SHARE[0] * count)):
        batch.append(greedy.pick())
        greedy.imagine(batch[-1])
    while size := min(count - len(batch), 20):
        pool = candidates(situation, 200)
        starts = [situation.rng.choice(pool, size) for _ in range(2)]
        batch += _joint_batch(greedy, starts, iterations=20)
    return np.array(batch)


def _believing_pending(situation: Situation, count: int) -> Greedy:
    greedy = Greedy(situation, count)
    for x in situation.pending:
        greedy.imagine(x)
    return greedy


def _joint_batch(greedy: Greedy, starts: list[FloatArray], iterations: int) -> list[FloatArray]:
    """Maximise OEI. Points that round to old ones, or lie by failures, give way to EI's picks."""
    situation = greedy.situation
    climb = Climb(greedy.posterior, situation.space.numeric, iterations, situation.oei_method)
    X = situation.space.snap(best_climb(climb, starts, situation.map))
    batch = [x for x in X[greedy.gate.safe(X)] if greedy.gate.admit(x)]
    for index in range(len(X)):
        if index == len(batch):
            batch.append(greedy.pick())
        greedy.imagine(batch[index])
    return batch


MODEL_STRATEGIES: dict[str, Strategy] = {
    "auto": auto,
    "oei": oei,
    "qei": _baselines.qei,
    "constant_liar": _baselines.constant_liar,
    "local_penalization": _baselines.local_penalization,
    "lcb": _baselines.lcb,
}
STRATEGIES = (*MODEL_STRATEGIES, "random")
