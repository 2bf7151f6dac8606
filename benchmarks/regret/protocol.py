"""One run of one method on one problem, and the files that keep the results."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from benchmarks.regret.problems import PROBLEMS, Params, Problem

INITIAL_POINTS = 10
#: Batches after the initial points, by batch size: 50 and 90 evaluations in all.
BATCHES = {5: 8, 20: 4}
#: The peers' results are slow to make, so they are kept in the repository by version and seed.
PEER_RESULTS = Path(__file__).parent / "peers.jsonl"


class Method(Protocol):
    def tell(self, batch: list[Params], values: list[float]) -> None: ...
    def ask(self, count: int) -> list[Params]: ...
    def recommended(self) -> Params: ...


def from_unit(spec: dict[str, Any], u: float) -> Any:
    """The value of a parameter at the fraction `u` of its range."""
    if "choices" in spec:
        return spec["choices"][int(u * len(spec["choices"]))]
    low, high = spec["low"], spec["high"]
    value = low * (high / low) ** u if spec.get("log") else low + u * (high - low)
    value = min(max(value, low), high)
    return round(value) if spec.get("type") == "integer" else float(value)


def random_points(problem: Problem, count: int, rng: np.random.Generator) -> list[Params]:
    return [{n: from_unit(s, rng.random()) for n, s in problem.space.items()} for _ in range(count)]


def run(method: Method, problem: Problem, batch_size: int, seed: int) -> float:
    """The noise-free value at the method's final answer. A seed fixes the start for all methods."""
    rng = np.random.default_rng(seed)
    batch = random_points(problem, INITIAL_POINTS, rng)
    for remaining in range(BATCHES[batch_size], -1, -1):
        method.tell(batch, [problem.function(p) + problem.noise * rng.normal() for p in batch])
        if remaining:
            batch = method.ask(batch_size)
    return problem.function(method.recommended())


def read_results(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def fill_results(
    path: Path,
    name: str,
    version: str,
    build: Callable[[Problem, int], Method],
    problems: Iterable[str],
    seeds: int,
) -> None:
    """Append the runs that the file lacks."""
    done = [{**row, "value": None} for row in read_results(path)]
    path.parent.mkdir(exist_ok=True)
    for seed in range(seeds):
        for problem in problems:
            for size in BATCHES:
                row = {"method": name, "version": version, "problem": problem, "batch": size}
                row |= {"seed": seed, "value": None}
                if row in done:
                    continue
                row["value"] = run(build(PROBLEMS[problem], seed), PROBLEMS[problem], size, seed)
                with path.open("a") as file:
                    print(json.dumps(row), file=file)
