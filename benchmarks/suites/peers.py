"""Optuna's GPSampler and TPE under the protocol. Runs in the peers' environment.

.venv-peers/bin/python -m benchmarks.suites.peers optuna-gp optuna-tpe --suite lcbench
"""

import warnings
from functools import partial

import numpy as np
import optuna
import torch

from benchmarks.suites import protocol
from benchmarks.suites.yahpo import Params, Task

warnings.simplefilter("ignore")
optuna.logging.set_verbosity(optuna.logging.ERROR)
torch.set_num_threads(1)


class Optuna:
    """A study that suggests a parameter only where it is active, as Optuna's users write it."""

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
                suggest = trial.suggest_int if spec["type"] == "integer" else trial.suggest_float
                suggest(name, spec["low"], spec["high"], log=spec["log"])
        return trial


#: With their defaults, both allow for the running trials of a batch.
PEERS = {
    "optuna-gp": partial(Optuna, optuna.samplers.GPSampler),
    "optuna-tpe": partial(Optuna, optuna.samplers.TPESampler),
}

if __name__ == "__main__":
    protocol.main(protocol.PEER_RESULTS, PEERS, optuna.__version__)
