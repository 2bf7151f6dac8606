"""An earlier dask-opt under the protocol, on flat spaces.

pip install --no-deps --target ../earlier CHECKOUT
PYTHONPATH=../earlier:. python -P -m benchmarks.suites.release release --suites lcbench
"""

import numpy as np

from benchmarks.suites import protocol
from benchmarks.suites.task import Params, Task
from dask_opt import __version__
from dask_opt.bayes import Optimizer
from dask_opt.bayes._space import Space


class Release:
    version = __version__

    def __init__(self, task: Task, goal: str, seed: int):
        self.optimizer = Optimizer(Space.from_json(task.flat_space), seed=seed)
        self.ask = self.optimizer.ask

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None:
        self.optimizer.tell(batch, outcomes[:, 0])

    def recommend(self) -> Params:
        return self.optimizer.recommend().params


METHODS = {"release": Release}

if __name__ == "__main__":
    protocol.main(protocol.PEER_RESULTS, METHODS)
