"""Optuna, HEBO and CMA-ES under the protocol. Runs in the peers' environment.

.venv-peers/bin/python -m benchmarks.suites.peers optuna-gp hebo --suites lcbench
"""

import warnings
from functools import partial

import cmaes
import numpy as np
import optuna
import pandas as pd
import torch
from hebo.design_space.design_space import DesignSpace
from hebo.optimizers.hebo import HEBO

from benchmarks.suites import protocol
from benchmarks.suites.task import Params, Task

warnings.simplefilter("ignore")
optuna.logging.set_verbosity(optuna.logging.ERROR)
torch.set_num_threads(1)


class Optuna:
    """A study that suggests a parameter only where it is active, as Optuna's users write it."""

    version = optuna.__version__

    def __init__(self, sampler, task: Task, goal: str, seed: int):
        self.task, self.goal, self.running = task, goal, []
        directions = ["minimize"] * (2 if goal == "front" else 1)
        self.study = optuna.create_study(sampler=sampler(seed=seed), directions=directions)

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None:
        if not self.running:
            for params in batch:
                self.study.enqueue_trial(self.task.active(params))
            self.ask(len(batch))
        for trial, (error, seconds) in zip(self.running, outcomes.tolist(), strict=True):
            if self.goal == "constrained":
                trial.set_constraint("time", seconds - protocol.time_limit(self.task))
            self.study.tell(trial, [error, seconds] if self.goal == "front" else error)

    def ask(self, count: int) -> list[Params]:
        self.running = [self._suggest(self.study.ask()) for _ in range(count)]
        return [trial.params for trial in self.running]

    def _suggest(self, trial):
        for name, spec in self.task.space.items():
            if not self.task.is_active(name, trial.params):
                continue
            if "choices" in spec:
                trial.suggest_categorical(name, spec["choices"])
            else:
                suggest = trial.suggest_int if _is_whole(spec) else trial.suggest_float
                suggest(name, spec["low"], spec["high"], log=spec.get("log", False))
        return trial


def _is_whole(spec) -> bool:
    return spec.get("type") == "integer"


class Hebo:
    """HEBO with its defaults, but with no random points beyond the shared ones. No conditions."""

    version = "0.3.6"

    def __init__(self, task: Task, goal: str, seed: int):
        torch.manual_seed(seed)
        np.random.seed(seed)
        self.task = task
        space = DesignSpace().parse([self._describe(*item) for item in task.space.items()])
        self.optimizer = HEBO(space, rand_sample=10, scramble_seed=seed)

    @staticmethod
    def _describe(name, spec):
        if "choices" in spec:
            return {"name": name, "type": "cat", "categories": spec["choices"]}
        kinds = ("pow", "pow_int") if spec.get("log") else ("num", "int")
        return {"name": name, "type": kinds[_is_whole(spec)], "lb": spec["low"], "ub": spec["high"]}

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None:
        self.optimizer.observe(pd.DataFrame(batch), outcomes[:, :1])

    def ask(self, count: int) -> list[Params]:
        rows = self.optimizer.suggest(count).to_dict("records")
        # HEBO works in single precision, so a value can lie just outside its range.
        return [self.task.point(self.task.fractions(row).clip(0, 1 - 1e-12)) for row in rows]


class _QuickCMA(cmaes.CMA):
    """The same samples, without the product of two matrices that the package takes for each."""

    def _sample_solution(self) -> np.ndarray:
        axes, lengths = self._eigen_decomposition()
        return self._mean + self._sigma * axes @ (lengths * self._rng.randn(self._n_dim))


class CmaEs:
    """A generation is a batch. It starts at the best shared point, with Optuna's first step size.

    It starts again from a random point once it has converged. Choices are cut from a range.
    """

    version = cmaes.__version__

    def __init__(self, task: Task, goal: str, seed: int):
        self.task, self.rng, self.search, self.rows = task, np.random.default_rng(seed), None, []

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None:
        if self.search is None:
            self.start = self.task.fractions(batch[outcomes[:, 0].argmin()]).clip(0, 1 - 1e-9)
            return
        self.search.tell(list(zip(self.rows, outcomes[:, 0], strict=True)))
        if self.search.should_stop():
            self.search, self.start = None, self.rng.random(len(self.start))

    def ask(self, count: int) -> list[Params]:
        if self.search is None:
            box = np.tile([0, 1 - 1e-12], (len(self.start), 1))
            seed = int(self.rng.integers(2**31))
            self.search = _QuickCMA(self.start, 1 / 6, box, seed=seed, population_size=count)
        self.rows = [self.search.ask() for _ in range(count)]
        return [self.task.point(row) for row in self.rows]


#: With their defaults, Optuna's samplers allow for the running trials of a batch.
PEERS = {
    "optuna-gp": partial(Optuna, optuna.samplers.GPSampler),
    "optuna-tpe": partial(Optuna, optuna.samplers.TPESampler),
    "hebo": Hebo,
    "cma-es": CmaEs,
}

if __name__ == "__main__":
    protocol.main(protocol.PEER_RESULTS, PEERS)
