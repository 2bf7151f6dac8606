"""Optuna's GPSampler and BoTorch's qLogEI as ask/tell methods. Runs in the peers' environment.

.venv-peers/bin/python -m benchmarks.regret.peers optuna --set judging --seeds 10
"""

import argparse
import warnings

import botorch
import numpy as np
import optuna
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from optuna import distributions

from benchmarks.regret import protocol
from benchmarks.regret.problems import CHOOSING, JUDGING, Params, Problem

warnings.simplefilter("ignore")
optuna.logging.set_verbosity(optuna.logging.ERROR)
torch.set_num_threads(1)


class Optuna:
    """GPSampler with its defaults; it allows for the running trials of a batch by itself."""

    version = optuna.__version__

    def __init__(self, problem: Problem, seed: int):
        self.space = {name: self._distribution(spec) for name, spec in problem.space.items()}
        self.study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
        self.running = []

    @staticmethod
    def _distribution(spec):
        if "choices" in spec:
            return distributions.CategoricalDistribution(spec["choices"])
        whole = spec.get("type") == "integer"
        kind = distributions.IntDistribution if whole else distributions.FloatDistribution
        return kind(spec["low"], spec["high"], log=spec.get("log", False))

    def tell(self, batch: list[Params], values: list[float]) -> None:
        for index, (params, value) in enumerate(zip(batch, values, strict=True)):
            if self.running:
                self.study.tell(self.running[index], value)
            else:
                trial = optuna.create_trial(params=params, distributions=self.space, value=value)
                self.study.add_trial(trial)

    def ask(self, count: int) -> list[Params]:
        self.running = [self.study.ask(self.space) for _ in range(count)]
        return [trial.params for trial in self.running]

    def recommended(self) -> Params:
        return self.study.best_params


class BoTorch:
    """SingleTaskGP and sequential qLogEI. Choices are one-hot, and rounded like integers.

    On a noisy problem the incumbent and the answer come from the posterior mean.
    """

    version = botorch.__version__

    def __init__(self, problem: Problem, seed: int):
        torch.manual_seed(seed)
        self.problem, self.points, self.values = problem, [], []

    def _encode(self, params: Params) -> list[float]:
        row = []
        for name, spec in self.problem.space.items():
            if "choices" in spec:
                row += [float(params[name] == choice) for choice in spec["choices"]]
            else:
                scale = np.log if spec.get("log") else float
                low, high = scale(spec["low"]), scale(spec["high"])
                row.append((scale(params[name]) - low) / (high - low))
        return row

    def _decode(self, row: list[float]) -> Params:
        params, entries = {}, iter(row)
        for name, spec in self.problem.space.items():
            if "choices" in spec:
                params[name] = spec["choices"][np.argmax([next(entries) for _ in spec["choices"]])]
            else:
                params[name] = protocol.from_unit(spec, next(entries))
        return params

    def _fit(self):
        X = torch.tensor([self._encode(p) for p in self.points], dtype=torch.double)
        y = -torch.tensor(self.values, dtype=torch.double)[:, None]
        model = SingleTaskGP(X, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model, X.shape[1], model.posterior(X).mean.detach() if self.problem.noise else y

    def tell(self, batch: list[Params], values: list[float]) -> None:
        self.points += batch
        self.values += values

    def ask(self, count: int) -> list[Params]:
        model, dimension, rewards = self._fit()
        sampler = SobolQMCNormalSampler(torch.Size([256]))
        acquisition = qLogExpectedImprovement(model, rewards.max(), sampler=sampler)
        bounds = torch.tensor([[0.0] * dimension, [1.0] * dimension], dtype=torch.double)
        batch, _ = optimize_acqf(
            acquisition, bounds, count, 10, 256, options={"maxiter": 200}, sequential=True
        )
        return [self._decode(row) for row in batch.tolist()]

    def recommended(self) -> Params:
        best = self._fit()[2].argmax() if self.problem.noise else np.argmin(self.values)
        return self.points[int(best)]


PEERS = {"optuna": Optuna, "botorch": BoTorch}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("--set", choices=["choosing", "judging"], default="judging")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", nargs="+", help="only these, in place of a whole set")
    options = parser.parse_args()
    peer, problems = PEERS[options.peer], CHOOSING if options.set == "choosing" else JUDGING
    problems = options.problems or problems
    protocol.fill_results(
        protocol.PEER_RESULTS, options.peer, peer.version, peer, problems, options.seeds
    )
