"""Comparing strategies: a whole search is one job, for each problem, strategy and seed."""

import hashlib
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_opt import InputError
from dask_opt.bayes import Optimizer, Params, SpaceExhausted, check_pairings
from dask_opt.storage.runs import JobRecord, Trial, TrialState, pareto_trials
from dask_opt.workflows import RunOptions, print_message
from dask_opt.workflows.jobs import Job, JobContext, run_jobs
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._experiment_file import Comparison
from dask_opt.workflows.tuning._regret import collect_regrets, print_regrets, save_regrets
from dask_opt.workflows.tuning._settings import DEFAULT_BUDGET, SearchSettings, trial_seed
from dask_opt.workflows.tuning._standing import Standing, judge
from dask_opt.workflows.tuning._tune import local_options
from dask_opt.workflows.tuning.worker import ObjectiveLoadError, TrialProcess

DEFAULT_BATCH_SIZE = 5
#: Strategies are compared on whole batches of whole trials, from nothing, to the end of the budget.
_IGNORED = ("asynchronous", "early_stopping", "time_budget", "target", "patience")
#: Other settings enter a job's fingerprint only when set, so that a new one reruns no finished job.
_ALWAYS_FINGERPRINTED = {
    *("budget", "batch_size", "seed", "direction", "strategy", "noise", "initial_points"),
    *("kernel", "oei_method", "give_up_after"),
}


def compare(problems: Sequence[tuple[Experiment, Comparison]], options: RunOptions) -> int:
    """Run what the directory of `options` lacks, draw the regrets, and return the exit status."""
    names = [experiment.name for experiment, _ in problems]
    if len(set(names)) < len(names):
        raise InputError("the experiment files must have different names, which label the plots")
    resources: dict[str, float] = {}
    for experiment, comparison in problems:
        _check(experiment, comparison)
        if ignored := _ignored(experiment, comparison):
            print_message(f"{experiment.name}: a comparison runs without {', '.join(ignored)}.")
        for name, amount in experiment.resources.items():
            resources[name] = max(amount, resources.get(name, 0))
    jobs = [job for problem in problems for job in _jobs(*problem)]
    options = local_options(options, resources)
    several = any(not experiment.goal.has_one_objective for experiment, _ in problems)
    columns = ("best_value", "on_front") if several else ("best_value",)
    result = run_jobs(jobs, options, command="compare", columns=columns, summary=False)
    _print_warnings(result.records)
    regrets = [collect_regrets(*problem, result.records) for problem in problems]
    regrets = [each for each in regrets if each.runs]
    if regrets:
        plot = save_regrets(regrets, result.out)
        print_regrets(regrets, plot, as_json=options.json)
    return result.exit_status


def _print_warnings(records: Sequence[JobRecord]) -> None:
    """For each problem, the warnings of the first trial that had any."""
    first: dict[str, list[str]] = {}
    for record in records:
        if warnings := record.fields.get("warnings"):
            first.setdefault(record.fields["problem"], warnings)
    for problem, warnings in first.items():
        for text in warnings:
            print_message(f"Warning: a trial of {problem}: {text}")


def _check(experiment: Experiment, comparison: Comparison) -> None:
    goal, names = experiment.goal, list(experiment.goal.objectives)
    try:
        for strategy in comparison.strategies:
            check_pairings(goal, strategy, experiment.settings.oei_method, None)
    except InputError as error:
        raise InputError(f"{experiment.name}: {error}") from None
    if not (goal.has_one_objective or set(comparison.reference or names) == set(names)):
        raise InputError(
            f"{experiment.name}: compare.reference must have a value for each of {names}"
        )


def _ignored(experiment: Experiment, comparison: Comparison) -> list[str]:
    one = experiment.goal.has_one_objective
    given = {name: getattr(experiment.settings, name) for name in _IGNORED}
    given |= {
        "target": experiment.target,
        "import_trials": experiment.imports,
        "callback": experiment.callback,
        "compare.reference, which is for several objectives": one and comparison.reference,
        "compare.optimum, which as a hypervolume needs compare.reference": not (
            one or comparison.reference or comparison.optimum is None
        ),
    }
    return [name for name, value in given.items() if value]


def _jobs(experiment: Experiment, comparison: Comparison) -> Iterator[Job]:
    objective, first = experiment.objective, experiment.settings.seed or 0
    digest = hashlib.sha256(objective.description.encode())
    for files in objective.sources.roots.values():
        for name in sorted(files):
            digest.update(files[name])
    for parameter in experiment.space.names:
        digest.update(objective.code.get(f"the choices of {parameter}", "").encode())
    shared: dict[str, Any] = {
        "objective": [digest.hexdigest(), objective.timeout],
        "space": list(experiment.space.to_json().items()),
    }
    if experiment.start:
        shared["start"] = list(experiment.start)
    # Seeds come outermost, so that a run that is cut short has every strategy.
    for seed in range(first, first + comparison.seeds):
        for strategy in dict.fromkeys(comparison.strategies):
            settings = experiment.settings.model_copy(update={"seed": seed, "strategy": strategy})
            fingerprinted = settings.model_dump(include=_ALWAYS_FINGERPRINTED)
            fingerprinted |= settings.model_dump(exclude=set(_IGNORED), exclude_defaults=True)
            yield Job(
                name=f"{experiment.name} {strategy} {seed}",
                function=run_search,
                args=(replace(experiment, settings=settings, callback=None),),
                settings=shared | fingerprinted,
                resources=experiment.resources or None,
            )


def run_search(context: JobContext, experiment: Experiment) -> dict[str, Any]:
    """Run a search on this worker, one trial after another."""
    settings, goal, seed = experiment.settings, experiment.goal, experiment.settings.seed or 0
    optimizer, standing = experiment.optimizer(seed), Standing(goal, {}, None)
    start = list({experiment.space.key(params): params for params in experiment.start}.values())
    objective = replace(experiment.objective, resources=experiment.resources)
    trials: list[Trial] = []
    warnings: list[str] = []
    evaluations, ask_seconds, has_worked = [], [], False
    with (
        tempfile.TemporaryDirectory(prefix="dask-opt-") as scratch,
        closing(TrialProcess(objective.prepare(Path(scratch)))) as process,
    ):
        while size := _next_size(settings, len(trials)):
            clock = time.perf_counter()
            if not (batch := _ask(optimizer, size, start[len(trials) :][:size])):
                break
            ask_seconds.append(time.perf_counter() - clock)
            for params in batch:
                trials.append(_run(process, experiment, Trial(number=len(trials), params=params)))
                standing.add(trials[-1])
                warnings = warnings or list(process.warnings)
                completed = trials[-1].state == TrialState.COMPLETED
                optimizer.tell(params, trials[-1].metrics if completed else None)
                has_worked |= completed
            evaluations.append(len(trials))
            if standing.best_number is not None:
                context.report(len(trials), best=trials[standing.best_number].told)
            elif has_worked:
                context.report(len(trials), feasible=sum(bool(t.feasible) for t in trials))
            elif len(trials) >= settings.give_up_after:
                break
    if not has_worked:
        raise RuntimeError(f"the first trials all failed: {trials[-1].reason}")
    fields = {"status": "done", "problem": experiment.name, "strategy": settings.strategy}
    progress = {"seed": seed, "evaluations": evaluations, "ask_seconds": ask_seconds}
    doubts = {"warnings": warnings} if warnings else {}
    return fields | _results(experiment, trials, standing) | progress | doubts


def _results(experiment: Experiment, trials: list[Trial], standing: Standing) -> dict[str, Any]:
    """``values`` has each trial's objective, or a list of them. It is None unless feasible."""
    names = list(experiment.goal.objectives)
    if len(names) > 1:
        values = [[t.metrics[name] if t.feasible else None for name in names] for t in trials]
        front = pareto_trials(trials, experiment.goal.objectives)
        return {"objectives": names, "on_front": len(front), "values": values}
    best = None if standing.best_number is None else trials[standing.best_number]
    return {
        "objectives": names,
        "best_value": best and best.value,
        "best_params": best and best.params,
        "values": [trial.value if trial.feasible else None for trial in trials],
    }


def _next_size(settings: SearchSettings, done: int) -> int:
    """The first design is a batch of its own, as in the thesis."""
    size = (not done and settings.initial_points) or settings.batch_size or DEFAULT_BATCH_SIZE
    return min(size, (settings.budget or DEFAULT_BUDGET) - done)


def _ask(optimizer: Optimizer, size: int, start: list[Params]) -> list[Params]:
    """A batch that begins with these start points. It is empty once the space is used up."""
    optimizer.add_pending(start)
    with suppress(SpaceExhausted):
        return start + optimizer.ask(size - len(start))
    return start


def _run(process: TrialProcess, experiment: Experiment, trial: Trial) -> Trial:
    """The trial as judged, after its retries. A comparison keeps none of its files."""
    seed = trial_seed(experiment.settings.seed or 0, trial.number)
    for attempt in range(1, experiment.settings.retries + 2):
        with tempfile.TemporaryDirectory(prefix="dask-opt-") as scratch:
            try:
                ended = process.run(replace(trial, attempts=attempt), seed, shared_folder=scratch)
            except ObjectiveLoadError as error:
                raise RuntimeError(f"the objective cannot be loaded: {error}") from None
        if (ended := judge(experiment.goal, ended)).state != TrialState.FAILED:
            break
    return replace(ended, output="", curve=())
