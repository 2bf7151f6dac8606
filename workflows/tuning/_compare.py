"""Comparing strategies: a whole search is one job, for each problem, strategy and seed."""

import hashlib
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_opt import InputError
from dask_opt.bayes import SpaceExhausted
from dask_opt.storage.runs import Trial
from dask_opt.workflows import RunOptions, print_message
from dask_opt.workflows.jobs import Job, JobContext, run_jobs
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._experiment_file import Comparison
from dask_opt.workflows.tuning._regret import collect_regrets, print_regrets, save_regrets
from dask_opt.workflows.tuning._settings import DEFAULT_BUDGET, SearchSettings, trial_seed
from dask_opt.workflows.tuning._tune import local_options
from dask_opt.workflows.tuning.worker import ObjectiveLoadError, TrialProcess

DEFAULT_BATCH_SIZE = 5
#: Strategies are compared on whole batches of whole trials, from nothing.
_IGNORED = ("asynchronous", "early_stopping", "time_budget")


def compare(problems: Sequence[tuple[Experiment, Comparison]], options: RunOptions) -> int:
    """Run what the directory of `options` lacks, draw the regrets, and return the exit status."""
    names = [experiment.name for experiment, _ in problems]
    if len(set(names)) < len(names):
        raise InputError("the experiment files must have different names, which label the plots")
    resources: dict[str, float] = {}
    for experiment, _ in problems:
        ignored = [name for name in _IGNORED if getattr(experiment.settings, name)]
        ignored += ["import_trials"] * bool(experiment.imports)
        if ignored:
            print_message(f"{experiment.name}: a comparison runs without {', '.join(ignored)}.")
        for name, amount in experiment.resources.items():
            resources[name] = max(amount, resources.get(name, 0))
    jobs = [job for problem in problems for job in _jobs(*problem)]
    options = local_options(options, resources)
    result = run_jobs(jobs, options, command="compare", columns=("best_value",), summary=False)
    regrets = [collect_regrets(*problem, result.records) for problem in problems]
    regrets = [each for each in regrets if each.runs]
    if regrets:
        plot = save_regrets(regrets, result.out)
        print_regrets(regrets, plot, as_json=options.json)
    return result.exit_status


def _jobs(experiment: Experiment, comparison: Comparison) -> Iterator[Job]:
    objective, first = experiment.objective, experiment.settings.seed or 0
    digest = hashlib.sha256(objective.description.encode())
    for files in objective.sources.roots.values():
        for name in sorted(files):
            digest.update(files[name])
    shared = {
        "objective": [digest.hexdigest(), objective.timeout],
        "space": list(experiment.space.to_json().items()),
    }
    # Left out while unused, so that the finished jobs of older runs keep their fingerprints.
    optional = ("objectives", "constraints", "target", "patience", "retries")
    unused = [name for name in optional if getattr(experiment.settings, name) in (None, [], 0)]
    # Seeds come outermost, so that a run that is cut short has every strategy.
    for seed in range(first, first + comparison.seeds):
        for strategy in dict.fromkeys(comparison.strategies):
            settings = experiment.settings.model_copy(update={"seed": seed, "strategy": strategy})
            yield Job(
                name=f"{experiment.name} {strategy} {seed}",
                function=run_search,
                args=(replace(experiment, settings=settings),),
                settings={**shared, **settings.model_dump(exclude={*_IGNORED, *unused})},
                resources=experiment.resources or None,
            )


def run_search(context: JobContext, experiment: Experiment) -> dict[str, Any]:
    """Run a search on this worker, one trial after another."""
    settings, seed = experiment.settings, experiment.settings.seed or 0
    optimizer = experiment.optimizer(seed)
    optimizer.prepare()
    values: list[float] = []
    evaluations, ask_seconds = [], []
    with (
        tempfile.TemporaryDirectory(prefix="dask-opt-") as scratch,
        closing(TrialProcess(experiment.objective.prepare(Path(scratch)))) as process,
        suppress(SpaceExhausted),
    ):
        while size := _next_size(settings, len(values)):
            clock = time.perf_counter()
            batch = optimizer.ask(size)
            ask_seconds.append(time.perf_counter() - clock)
            trials = [Trial(number=n, params=params) for n, params in enumerate(batch, len(values))]
            trials = [_run(process, trial, seed) for trial in trials]
            values += [trial.told for trial in trials]
            optimizer.tell(batch, values[-len(batch) :])
            evaluations.append(len(values))
            if not all(map(math.isnan, values)):
                context.report(len(values), best=optimizer.best.value)
            elif len(values) >= settings.give_up_after:
                break
    if all(map(math.isnan, values)):
        raise RuntimeError(f"the first trials all failed: {trials[-1].reason}")
    return {
        "status": "done",
        "problem": experiment.name,
        "strategy": settings.strategy,
        "seed": seed,
        "best_value": optimizer.best.value,
        "best_params": optimizer.best.params,
        "values": values,
        "evaluations": evaluations,
        "ask_seconds": ask_seconds,
    }


def _next_size(settings: SearchSettings, done: int) -> int:
    """The first design is a batch of its own, as in the thesis."""
    size = (not done and settings.initial_points) or settings.batch_size or DEFAULT_BATCH_SIZE
    return min(size, (settings.budget or DEFAULT_BUDGET) - done)


def _run(process: TrialProcess, trial: Trial, seed: int) -> Trial:
    try:
        return process.run(trial, trial_seed(seed, trial.number))
    except ObjectiveLoadError as error:
        raise RuntimeError(f"the objective cannot be loaded: {error}") from None
