"""The strategies that use one model. Each maps a context and a count to that many rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import _baselines
from dask_opt.bayes._context import StrategyContext
from dask_opt.bayes._greedy import GreedyPicker
from dask_opt.bayes._joint import LocalAscent, Rounds, maximize_oei

Strategy = Callable[[StrategyContext, int], FloatArray]

#: A larger batch is chosen in parts of this size, each assumed to give its posterior mean.
_OEI_PART = 200


def oei(context: StrategyContext, count: int) -> FloatArray:
    """The thesis's method: the batch of highest OEI, by local ascent from 20 random starts."""
    picker, batch = _picker_after_pending(context, count), np.empty((0, context.space.width))
    while size := min(count - len(batch), _OEI_PART):
        starts = [context.region.sample(size, context.rng) for _ in range(8)]
        starts += [picker.sample_promising(size, power) for power in (1, 2, 4) * 4]
        # Every start gets a few steps, and the most promising go on to convergence.
        rounds = [(20, 4), (3, 50)] if size <= 40 else [(4, 4), (2, 50)]
        batch = np.vstack((batch, _joint_batch(picker, starts, rounds)))
    return batch


def _picker_after_pending(context: StrategyContext, count: int) -> GreedyPicker:
    picker = GreedyPicker(context, count)
    for x in context.pending:
        picker.fantasize(x)
    return picker


def _joint_batch(
    picker: GreedyPicker, starts: list[FloatArray], rounds: Rounds
) -> list[FloatArray]:
    """Maximise OEI. EI picks replace the points that round to old ones or lie near failures."""
    context = picker.context
    ascent = LocalAscent(
        picker.posterior, context.space.numeric, context.oei_method, region=context.region
    )
    X = context.region.repair(maximize_oei(ascent, starts, rounds, context.map))
    batch = [
        x for x in X[picker.pool.unseen.avoids_failures(X)] if picker.pool.unseen.take_if_new(x)
    ]
    for index in range(len(X)):
        if index == len(batch):
            batch.append(picker.pick())
        picker.fantasize(batch[index])
    return batch


MODEL_STRATEGIES: dict[str, Strategy] = {
    "oei": oei,
    "qei": _baselines.qei,
    "constant_liar": _baselines.constant_liar,
    "local_penalization": _baselines.local_penalization,
    "lcb": _baselines.lcb,
}
STRATEGIES = ("auto", *MODEL_STRATEGIES, "random")
