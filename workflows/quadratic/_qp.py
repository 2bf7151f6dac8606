"""Norm-constrained QPs from files: one job for each file and start, and the best of each file."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_opt import InputError, Status, check_count, check_number, check_time_limit
from dask_opt.quadratic import NormQPResult, as_radius, norm, solve_norm_qp
from dask_opt.storage import hide_secrets
from dask_opt.storage.formats import QPFile, read_qp, write_qp_solution
from dask_opt.storage.runs import JobRecord
from dask_opt.workflows import RunOptions, print_message
from dask_opt.workflows.jobs import (
    Job,
    JobContext,
    JobsResult,
    output_name,
    print_job_messages,
    print_records,
    print_tally,
    run_jobs,
)

MAX_RESTARTS = 10_000
_COLUMNS = ("objective", "kkt_error", "iterations")
#: Up to this many jobs, from files up to this size, take less time than starting a cluster.
_FEW_JOBS, _SMALL_BYTES = 16, 200_000


@dataclass(frozen=True)
class QPSettings:
    """What the command line sets. A radius that is given replaces the file's.

    The fields' names are part of a job's fingerprint.
    """

    r_min: float | None
    r_max: float | None
    tol: float
    max_iterations: int | None
    time_limit: float | None
    seed: int

    def __post_init__(self) -> None:
        check_number(self.tol, "--tol")
        check_count(self.seed, "--seed")
        as_radius(self.r_min or 0, "--r-min")
        as_radius(self.r_max or 0, "--r-max", infinite=True)
        check_time_limit(self.time_limit, "--time-limit")
        if self.max_iterations is not None:
            check_count(self.max_iterations, "--max-iterations", least=1)

    def solver_options(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if v is not None and k != "seed"}


class _SolvedQP(NamedTuple):
    """What a worker sends back."""

    result: NormQPResult
    #: The file's arrays that were not used.
    ignored: tuple[str, ...]
    reading: str


def solve_qp_files(
    files: Sequence[str], settings: QPSettings, restarts: int, run: RunOptions
) -> int:
    """Solve each file from its own start and `restarts` random ones; return the exit status."""
    if not 0 <= restarts <= MAX_RESTARTS:
        raise InputError(f"--restarts must be from 0 to {MAX_RESTARTS:,}, not {restarts}")
    files = [hide_secrets(file) for file in files]
    # The driver reads, so workers need no shared disk. A file's restarts run one after another,
    # so it is enough to remember the last file.
    read = lru_cache(maxsize=1)(partial(_read, settings=settings))
    folder = run.directory("qp") / "solutions"
    few = len(files) * (1 + restarts) <= _FEW_JOBS
    groups = [_jobs_for_file(file, settings, restarts, read, folder, few) for file in files]
    jobs = [job for group in groups for job in group]
    result = run_jobs(jobs, run, command="qp", columns=_COLUMNS, summary=False)

    records = iter(result.records)
    best = tuple(_best_of_restarts([next(records) for _ in group]) for group in groups)
    if run.json or run.progress:
        extra = ("restart", "reached") if restarts else ()
        print_records(best, (*_COLUMNS, *extra, "out"), as_json=run.json)
    print_job_messages(best, run)
    for record in best:
        if ignored := record.fields.get("ignored"):
            print_message(
                f"warning: {record.name}: these arrays were not used: {', '.join(ignored[:30])}"
            )
    if run.progress and not run.json:
        print_tally(best, result.out)
    return JobsResult(records=best, out=result.out).exit_status


def _read(file: str, settings: QPSettings) -> QPFile:
    """The file's problem, with the settings among its arguments."""
    problem = read_qp(file)
    arguments = problem.arguments | settings.solver_options()
    radii = [name for name in problem.ignored if name.rpartition(".")[2].lower() in ("r", "radius")]
    if radii and "r_max" not in arguments:
        raise InputError(
            f"{file}: {radii[0]!r} could be the radius of a ball or of a sphere. Name it r_max, "
            "and for a sphere r_min too, or give --r-max"
        )
    return replace(problem, arguments=arguments)


def _jobs_for_file(
    file: str,
    settings: QPSettings,
    restarts: int,
    read: Callable[[str], QPFile],
    folder: Path,
    few: bool,
) -> list[Job]:
    if restarts:
        try:
            only_check: dict[str, Any] = read(file).arguments | {"time_limit": 0}
            solve_norm_qp(**only_check)
        except InputError:
            restarts = 0  # One job reports the fault, and not every restart.
    stem = output_name("qp", file).unique
    small = few and (not os.path.isfile(file) or os.path.getsize(file) <= _SMALL_BYTES)

    def job(restart: int) -> Job:
        out = folder / (f"{stem}-{restart}.npz" if restart else f"{stem}.npz")
        return Job(
            name=f"{file} (restart {restart})" if restart else file,
            function=_solve,
            load=lambda: (file, read(file), restart, settings.seed),
            finish=partial(_save, out, restart),
            inputs=(file,),
            settings=vars(settings),
            outputs=(out,),
            small=small,
        )

    return [job(restart) for restart in range(1 + restarts)]


def _solve(context: JobContext, file: str, problem: QPFile, restart: int, seed: int) -> _SolvedQP:
    def report(iteration: int, objective: float, gradient: float) -> None:
        context.report(iteration, objective=objective, gradient=gradient)

    arguments = problem.arguments
    try:
        if restart:
            arguments = arguments | {"start": _random_start(arguments, [seed, restart])}
        result = solve_norm_qp(**arguments, callback=report)
        return _SolvedQP(result, problem.ignored, problem.reading)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _random_start(arguments: dict[str, Any], seed: list[int]) -> Any:
    """A point of the outer sphere, or of a finite one if there is none."""
    x = np.random.default_rng(seed).standard_normal(max(np.shape(arguments["q"]), default=1))
    radius = as_radius(arguments.get("r_max", 1.0), "r_max", infinite=True)
    if radius == np.inf:
        radius = max(as_radius(arguments.get("r_min", 0.0), "r_min"), np.sqrt(x.size))
    return x * (radius / norm(x))


def _save(out: Path, restart: int, solved: _SolvedQP) -> dict[str, Any]:
    result, ignored, reading = solved
    write_qp_solution(out, result)
    fields = {name: getattr(result, name) for name in ("status", "message", *_COLUMNS)}
    return fields | {"restart": restart, "out": out, "ignored": ignored, "reading": reading}


def _best_of_restarts(records: list[JobRecord]) -> JobRecord:
    """The lowest of a file's answers under the file's name, and how many starts reached it."""

    def value(record: JobRecord) -> float:
        objective = record.fields.get("objective")
        return np.inf if objective is None else float(objective)

    def rank(record: JobRecord) -> tuple[bool, bool, bool, float]:
        optimal, unbounded = record.status == Status.OPTIMAL, record.status == Status.UNBOUNDED
        return not unbounded, not optimal, not record.answered, value(record)

    best = min(records, key=rank)
    close = value(best) + 1e-8 * abs(value(best))
    reached = sum(record.status == best.status and value(record) <= close for record in records)
    return replace(
        best,
        name=records[0].name,
        seconds=sum(record.seconds or 0.0 for record in records),
        skipped=all(record.skipped for record in records),
        fields={**best.fields, "starts": len(records), "reached": reached},
    )
