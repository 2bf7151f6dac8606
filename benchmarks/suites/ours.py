"""dask-opt under the protocol. The runs go to benchmarks/out/; delete them after a change.

python -m benchmarks.suites.ours auto --suites lcbench --seeds 3
python -m benchmarks.suites.ours auto auto-flat --suites xgboost --seeds 5
"""

from functools import partial
from unittest import mock

import numpy as np

from benchmarks.common import OUT
from benchmarks.suites import protocol
from benchmarks.suites.task import Params, Task
from dask_opt import __version__
from dask_opt.bayes import Optimizer, Space, _oei_batch

RESULTS = OUT / "suites.jsonl"


class Ours:
    """With `flat`, the optimiser is not told of the space's conditions."""

    version = __version__

    def __init__(self, task: Task, goal: str, seed: int, *, flat: bool = False, **options):
        self.task, self.flat = task, flat
        self.optimizer = Optimizer(
            Space.from_json(task.flat_space if flat else task.space),
            seed=seed,
            objectives=dict.fromkeys(["error", "time"][: 1 + (goal == "front")], "minimize"),
            constraints=[f"time <= {protocol.time_limit(task)}"] * (goal == "constrained"),
            **options,
        )

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None:
        points = batch if self.flat else [self.task.active(params) for params in batch]
        self.optimizer.tell(points, [{"error": error, "time": time} for error, time in outcomes])

    def ask(self, count: int) -> list[Params]:
        return self.optimizer.ask(count)

    def recommend(self) -> Params:
        return self.optimizer.recommend().params


class WithoutOEI(Ours):
    """The greedy picks from which the default's ascent of OEI starts."""

    def ask(self, count: int) -> list[Params]:
        with mock.patch.object(_oei_batch, "_move_together", lambda context, oei, picks, _: picks):
            return super().ask(count)


METHODS = {"auto": Ours, "auto-flat": partial(Ours, flat=True), "auto-without-oei": WithoutOEI}

if __name__ == "__main__":
    protocol.main(RESULTS, METHODS)
