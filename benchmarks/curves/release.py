"""An earlier dask-opt without early stopping.

pip install --no-deps --target /tmp/earlier CHECKOUT
PYTHONPATH=/tmp/earlier:. python -P -m benchmarks.curves.release release --seeds 5
"""

from benchmarks.curves import protocol
from benchmarks.curves.problems import Problem
from dask_opt.bayes import Optimizer
from dask_opt.bayes._space import Space


def whole_trainings(problem: Problem, budget: str, seed: int) -> tuple[float, float]:
    optimizer = Optimizer(Space.from_json(problem.space), seed=seed)
    for _ in range(protocol.TRAININGS // protocol.BATCH_SIZE):
        batch = optimizer.ask(protocol.BATCH_SIZE)
        optimizer.tell(batch, [problem.train(params, seed)[1] for params in batch])
    return optimizer.best.value, protocol.TRAININGS


if __name__ == "__main__":
    protocol.main(protocol.RELEASE_RESULTS, {"release": whole_trainings})
