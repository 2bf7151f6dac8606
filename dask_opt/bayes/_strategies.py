"""The batch strategies. Each maps a situation and a count to that many rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import _baselines
from dask_opt.bayes._context import Situation
from dask_opt.bayes._greedy import Greedy
from dask_opt.bayes._joint import Climb, Rounds, best_climb

Strategy = Callable[[Situation, int], FloatArray]

#: A larger batch is chosen in parts of these sizes, each believed before the next.
_OEI_PART, _AUTO_PART = 200, 20
#: The least and the most of a batch that `auto` gives to OEI.
OEI_SHARES = 0.1, 0.5


def oei(situation: Situation, count: int) -> FloatArray:
    """The thesis's method: the batch of highest OEI, by local ascent from 20 random starts."""
    greedy, batch = _believing_pending(situation, count), np.empty((0, situation.space.width))
    while size := min(count - len(batch), _OEI_PART):
        starts = [situation.space.sample(size, situation.rng) for _ in range(8)]
        starts += [greedy.promising(size, power) for power in (1, 2, 4) * 4]
        # Every start gets a few steps, and the most promising go on to convergence.
        rounds = [(20, 4), (3, 50)] if size <= 40 else [(4, 4), (2, 50)]
        batch = np.vstack((batch, _joint_batch(greedy, starts, rounds)))
    return batch


def auto(situation: Situation, count: int) -> FloatArray:
    """Log-EI picks that refine, each believed at its mean, then joint OEI picks that explore."""
    greedy, batch = _believing_pending(situation, count), []
    # Rounding at random keeps the share right on average, for asks of one point too.
    exploring = int(oei_share(situation.y, count) * count + situation.rng.random())
    for _ in range(count - exploring):
        batch.append(greedy.pick())
        greedy.imagine(batch[-1])
    while size := min(count - len(batch), _AUTO_PART):
        starts = [greedy.promising(size, power) for power in (1, 2, 3, 4) * 2]
        batch += _joint_batch(greedy, starts, [(1, 12)])
    return np.array(batch)


def oei_share(y: FloatArray, count: int) -> float:
    """OEI's share of a batch. It grows with the trials since the best value last moved much.

    While refining pays, exploring is a cost. Once it stalls, the search has either finished
    or is caught in the wrong valley, and OEI's heavy tails are the way out.
    """
    stalled = int((np.minimum.accumulate(y) <= y.min() + 0.02).sum()) - 1
    patience = max(count, 5)
    return float(np.interp(stalled, [patience, 3 * patience], OEI_SHARES))


def _believing_pending(situation: Situation, count: int) -> Greedy:
    greedy = Greedy(situation, count)
    for x in situation.pending:
        greedy.imagine(x)
    return greedy


def _joint_batch(greedy: Greedy, starts: list[FloatArray], rounds: Rounds) -> list[FloatArray]:
    """Maximise OEI. Points that round to old ones, or lie by failures, give way to EI's picks."""
    situation = greedy.situation
    climb = Climb(greedy.posterior, situation.space.numeric, situation.oei_method)
    X = situation.space.snap(best_climb(climb, starts, rounds, situation.map))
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
