"""`tune`: batch Bayesian optimisation of an objective on a Dask cluster."""

import math
import os
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from dask_opt import InputError, check_callback
from dask_opt.bayes import Goal, Parameter, Space
from dask_opt.storage.runs import (
    Study,
    StudyWriter,
    Trial,
    claim_directory,
    read_study,
)
from dask_opt.workflows import (
    Progress,
    RunKeywords,
    RunOptions,
    interrupts_wait_for_imports,
    print_message,
)
from dask_opt.workflows.cluster import cluster_map, connect, parse_memory_limit
from dask_opt.workflows.dashboard import live_dashboard
from dask_opt.workflows.tuning._experiment import Experiment, as_stored, check_start
from dask_opt.workflows.tuning._failures import Breakdown
from dask_opt.workflows.tuning._imports import Imports
from dask_opt.workflows.tuning._negated_returns import imports_of
from dask_opt.workflows.tuning._search import Search
from dask_opt.workflows.tuning._settings import SearchSettings, TrialLimits, validate
from dask_opt.workflows.tuning._summary import print_summary
from dask_opt.workflows.tuning.worker import (
    ObjectivePacker,
    PackedObjective,
    trial_folders,
)

_Path = str | os.PathLike[str]


class ObjectiveError(RuntimeError):
    """The objective cannot be loaded, or its trials all fail. The message shows why."""


def tune(
    objective: Callable[[dict[str, Any]], Any] | str | Sequence[str],
    space: Mapping[str, Parameter],
    *,
    budget: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    direction: str = "minimize",
    objectives: Mapping[str, str] | None = None,
    constraints: Sequence[str] | None = None,
    strategy: str = "auto",
    noise: float | None = None,
    initial_points: int | None = None,
    kernel: Any = None,
    mean_function: Any = None,
    oei_method: str = "simplex",
    asynchronous: bool = False,
    early_stopping: bool = False,
    time_budget: float | None = None,
    timeout: float | None = None,
    target: float | Mapping[str, float] | None = None,
    patience: int | None = None,
    retries: int = 0,
    give_up_after: int = 8,
    start: Sequence[Mapping[str, Any]] | None = None,
    callback: Callable[[Trial], object] | None = None,
    import_trials: _Path | None = None,
    value_column: str | Mapping[str, str] | None = None,
    import_options: Mapping[str, Any] | None = None,
    files: Sequence[str] = (),
    pattern: str | None = None,
    **options: Unpack[RunKeywords],
) -> Study:
    """Find the best parameters of an expensive function, running its trials in parallel.

    Each result is saved as it arrives, and calling again with the same `out` resumes.

    Parameters
    ----------
    objective : callable, str or list of str
        Takes a dict of parameters and returns a number, or a dict of named metrics. Or the name
        of such a function, ``"train:loss"``. Or a command that prints its value, or its metrics
        as one JSON object: ``["./train", "{rate}"]``.
    space : dict of name to Real, Integer, Ordinal or Categorical
    budget : int, optional
        How many trials the study is to have, failed ones included. By default 100, or with a
        `time_budget` as many as fit.
    batch_size : int, optional
        How many trials are proposed together. By default as many as the cluster runs at once,
        up to a quarter of the budget.
    seed, direction, objectives, constraints, strategy, noise, initial_points
        As for `Optimizer`.
    kernel, mean_function, oei_method
        As for `Optimizer`. `kernel` may also be a name such as ``"Matern32"``.
    asynchronous : bool
        Refill each worker as soon as it is free, with at most `batch_size` trials running.
    early_stopping : bool
        Run many trials briefly, and finish those whose reports show that they can win; see
        `current_trial`. Each counts towards `budget`, however short.
    time_budget : float, optional
        Start no trial later than this many seconds from now.
    timeout : float, optional
        Fail a trial that runs for more than this many seconds.
    target : float or dict, optional
        Propose no more trials once a feasible one is this good. A dict names several objectives.
    patience : int, optional
        Propose no more once this many trials in a row have not improved the best, or the front.
    retries : int
        How often a failed trial is run again before it counts as failed.
    start : list of dict, optional
        Points to run first. They count towards the budget.
    callback : callable, optional
        Called with each finished `Trial`, once it is saved. If it returns True, no more trials
        are proposed.
    give_up_after : int
        Stop the run if this many of its first trials all fail, or later this many in a row
        and points that worked before too.
    import_trials : path, optional
        A CSV or Excel table of earlier trials to learn from. They do not count towards the budget.
    value_column : str or dict, optional
        That table's column for the objective, or for each metric, if it has another name there.
    import_options : dict, optional
        Its ``row_names``, ``delimiter``, ``decimal`` or ``encoding``, where that is ambiguous.
    files : list of str
        Globs of files below the working directory, for workers that share no disk. The
        modules that the objective imports are sent without being named.
    pattern : str, optional
        For a command that prints its result among other words: a regular expression with a
        group around the number, or a named group for each metric.
    **options
        ``out``, ``client``, ``scheduler``, ``workers`` and the other options of every run.
        Without ``out`` the study gets a new directory under ``runs/``. ``resources`` are the
        Dask resources that each trial holds.

    Returns
    -------
    Study
        With ``best``, ``pareto``, ``recommended``, ``trials`` and ``to_dataframe()``.

    Raises
    ------
    ObjectiveError
        If the objective cannot be loaded, the first trials all fail, or it stops working.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from dask_opt.bayes import Integer
    >>> study = tune(lambda p: abs(p["n"] - 3), {"n": Integer(1, 6)}, budget=6, batch_size=3,
    ...              strategy="random", workers=1, out=mkdtemp(), progress=False)
    >>> study.best.params, study.best.value
    ({'n': 3}, 0.0)
    """
    named, full_space = isinstance(kernel, str), Space(space)
    goal = Goal(full_space, objectives, constraints)
    settings = {
        "budget": budget,
        "batch_size": batch_size,
        "seed": seed,
        "direction": direction,
        "strategy": strategy,
        "noise": noise,
        "initial_points": initial_points,
        "kernel": kernel if named else None,
        "oei_method": oei_method,
        "asynchronous": asynchronous,
        "early_stopping": early_stopping,
        "time_budget": time_budget,
        "give_up_after": give_up_after,
        "objectives": None if objectives is None else goal.objectives,
        "constraints": goal.constraints,
        "target": dict(target) if isinstance(target, Mapping) else target,
        "patience": patience,
        "retries": retries,
    }
    run = RunOptions(**options)
    limits = validate(TrialLimits, {"timeout": timeout, "resources": dict(run.resources or {})})
    packed = _pack(objective, full_space, [files] if isinstance(files, str) else files, pattern)
    experiment = Experiment(
        name=packed.description[:60],
        objective=replace(packed, timeout=limits.timeout),
        space=as_stored(full_space),
        settings=validate(SearchSettings, settings),
        resources=limits.resources,
        imports=Imports(
            () if import_trials is None else (os.fspath(import_trials),),
            value_column,
            import_options or {},
        ),
        start=check_start(full_space, start),
        callback=check_callback(callback),
        kernel=None if named else kernel,
        mean_function=mean_function,
    )
    experiment.check()
    # Nothing tells whether an earlier study had this objective, so only a given `out` resumes.
    fresh = f"tune-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    return run_experiment(experiment, run, run.directory(fresh))


def _pack(
    objective: Any, space: Space, files: Sequence[str], pattern: str | None
) -> PackedObjective:
    packer = ObjectivePacker(Path.cwd(), files)
    packer.add_choices(space)
    if pattern is not None and not isinstance(objective, list | tuple):
        raise InputError("pattern: only a command takes a pattern")
    if callable(objective):
        return packer.callable(objective)
    if isinstance(objective, str):
        return packer.function(objective, {})
    if isinstance(objective, list | tuple) and objective:
        words = [os.fspath(w) if isinstance(w, os.PathLike) else str(w) for w in objective]
        return packer.command(words, space, pattern)
    raise InputError(
        f"objective must be a function, 'module:function' or a command's words, not {objective!r}"
    )


@interrupts_wait_for_imports()
def run_experiment(experiment: Experiment, options: RunOptions, out: Path) -> Study:
    """Run or resume a checked experiment in the directory `out`, and print its summary."""
    deadline = time.time() + (experiment.settings.time_budget or math.inf)
    notify = print_message if options.progress else lambda text: None
    imported = imports_of(experiment).read(experiment.space, experiment.goal, notify)
    with claim_directory(out, "tune"), StudyWriter(out) as writer:
        search = Search(experiment, writer, imported, notify)
        if done := search.counts.total():
            notify(f"Resuming {out}: {done} trials are finished.")
        search.begin()
        if search.waiting or search.budget_left:
            _run(search, options, out, deadline)
        else:
            search.end()
    study = read_study(out)
    if options.progress or options.json:
        print_summary(study, as_json=options.json)
    return study


def local_options(options: RunOptions, resources: Mapping[str, float]) -> RunOptions:
    """Give each local worker a trial's `resources`, and assume one set of them unless told."""
    if options.external or not resources:
        return options
    return replace(options, resources=resources, workers=options.workers or 1)


def _run(search: Search, options: RunOptions, out: Path, deadline: float) -> None:
    most = min(search.settings.largest_batch, search.budget_left + len(search.waiting))
    _ = search.optimizer  # It may refuse a kernel, which should come before a cluster starts.
    with (
        connect(local_options(options, search.experiment.resources), most=most) as client,
        live_dashboard(out, client, options),
    ):
        if breakdown := _run_trials(search, client, options, deadline):
            search.give_up(breakdown.lost)
            raise ObjectiveError(breakdown.message)
        search.end()


def _run_trials(
    search: Search, client: Any, options: RunOptions, deadline: float
) -> Breakdown | None:
    """Run the loop, and return what is wrong with the objective, if anything."""
    # These import Dask, which is slow, and which a local cluster need not wait for to start.
    from dask_opt.workflows.tuning._loop import TuningLoop
    from dask_opt.workflows.tuning._runner import TrialRunner

    experiment, done = search.experiment, search.counts.total()
    objective = replace(
        experiment.objective,
        resources=experiment.resources,
        memory_limit=parse_memory_limit(options.memory_limit),
    )
    total = search.settings.trial_limit
    with (
        trial_folders(search.directory) as folders,
        TrialRunner(
            client, replace(objective, folders=folders), experiment.resources, deadline
        ) as runner,
        Progress("tune", total=total, completed=done, enabled=options.progress) as bar,
    ):
        return TuningLoop(search, runner, bar, cluster_map(client), deadline).run()
