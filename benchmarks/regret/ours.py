"""Runs dask-opt's strategies under the protocol, and adds the results to benchmarks/out/.

python -m benchmarks.regret.ours auto qei --set choosing --seeds 10

Runs already in the file are skipped, so delete it after a change to the optimiser.
"""

import argparse
from functools import partial

from benchmarks.common import OUT
from benchmarks.regret import protocol
from benchmarks.regret.problems import CHOOSING, JUDGING, Params, Problem
from dask_opt import __version__
from dask_opt.bayes import STRATEGIES, Optimizer, _strategies
from dask_opt.bayes._space import Space

RESULTS = OUT / "regret.jsonl"
#: The default strategy with no share for OEI, to show what that share is worth.
WITHOUT_OEI = "auto-without-oei"


class Ours:
    def __init__(self, problem: Problem, seed: int, **options):
        self.optimizer = Optimizer(Space.from_json(problem.space), seed=seed, **options)
        self.ask, self.tell, self.noisy = self.optimizer.ask, self.optimizer.tell, problem.noise

    def recommended(self) -> Params:
        return (self.optimizer.recommend() if self.noisy else self.optimizer.best).params


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strategies", nargs="+", choices=[*STRATEGIES, WITHOUT_OEI])
    parser.add_argument("--set", choices=["choosing", "judging"], default="judging")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    problems = CHOOSING if options.set == "choosing" else JUDGING
    shares = _strategies.OEI_SHARES
    for strategy in options.strategies:
        _strategies.OEI_SHARES = (0.0, 0.0) if strategy == WITHOUT_OEI else shares
        build = partial(Ours, strategy="auto" if strategy == WITHOUT_OEI else strategy)
        protocol.fill_results(RESULTS, strategy, __version__, build, problems, options.seeds)
