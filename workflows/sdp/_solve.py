"""Semidefinite programs from files, one job each."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Unpack

from dask_opt import InputError
from dask_opt.conic import (
    ConicProgress,
    ConicResult,
    FactoredResult,
    MethodName,
    check_conic_method,
    check_conic_options,
)
from dask_opt.storage import PathLike, describe_error, hide_secrets, is_folder, list_folder
from dask_opt.storage.formats import read_sdpa
from dask_opt.storage.matrix import (
    SDPProblem,
    solution_input_name,
    summarize_sdp_result,
    write_sdp_solution,
)
from dask_opt.storage.text import count_of
from dask_opt.workflows import RunKeywords, RunOptions
from dask_opt.workflows.jobs import (
    Job,
    JobContext,
    JobsResult,
    output_name,
    print_job_messages,
    run_jobs,
)
from dask_opt.workflows.sdp._problem import SDPSettings, solve_problem

COLUMNS = ("objective", "primal_residual", "dual_residual", "gap", "iterations")
_SUFFIX = re.compile(r"\.dat(-s)?(\.(gz|bz2|xz))?$", re.IGNORECASE)


def solve_sdp(
    inputs: PathLike | Iterable[PathLike] | Mapping[str, SDPProblem],
    *,
    method: MethodName = "auto",
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    time_limit: float | None = None,
    projection: Literal["auto", "exact"] = "auto",
    **options: Unpack[RunKeywords],
) -> JobsResult:
    """Solve SDPs side by side on a cluster, and store each solution as ``OUT/NAME.zarr``.

    Running again with the same `out` skips the problems that are done. Only this process reads
    and writes files, so workers need no shared disk.

    Parameters
    ----------
    inputs
        SDPA files and folders of them, or a mapping from names to `SDPProblem` objects.
    method, tol, max_iterations, time_limit, projection
        As in `dask_opt.conic.solve_conic`, for each problem. Here the low-rank method keeps to
        factors from the file to the store, so it takes far larger blocks.
    **options
        Where to run and to write: `out`, `client`, `scheduler`, `workers` and so on.

    Returns
    -------
    JobsResult
        A record for each problem. Its fields are ``status``, ``objective``, ``dual_objective``,
        ``primal_residual``, ``dual_residual``, ``gap``, ``iterations``, ``method``, ``estimated``,
        ``message`` and ``out``.

    Examples
    --------
    >>> import tempfile
    >>> from dask_opt.workflows.examples.maxcut import random_graph, relaxation
    >>> with tempfile.TemporaryDirectory() as out:
    ...     problems = {"cut": relaxation(random_graph(20))}
    ...     print(solve_sdp(problems, out=out, progress=False, dashboard=False).records[0].status)
    optimal
    """
    tol, max_iterations, seconds = check_conic_options(tol, max_iterations, time_limit, projection)
    check_conic_method(method)
    run = RunOptions(**options)
    settings = SDPSettings(
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        time_limit=None if seconds == float("inf") else seconds,
        projection=projection,
    )
    sources = _sources(inputs)
    stores = _store_paths(sources, run.directory("sdp"))
    jobs = [
        _SDPTask(name, sources[name], store, settings).job()
        for name, store in zip(sources, stores, strict=True)
    ]
    if len(jobs) == 1 and run.threads == 1:
        # A cluster would add only its start-up to a single job.
        jobs = [replace(jobs[0], small=True)]
    result = run_jobs(jobs, run, command="sdp", columns=COLUMNS)
    print_job_messages(result.records, run)
    return result


def _sources(inputs: Any) -> dict[str, str | SDPProblem]:
    if isinstance(inputs, Mapping):
        for name, problem in inputs.items():
            if not isinstance(name, str) or not isinstance(problem, SDPProblem):
                raise InputError(f"a mapping of inputs takes names to SDPProblems; see {name!r}")
        return dict(inputs)
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [path for given in listed for path in _list_files(hide_secrets(os.fspath(given)))]
    if not paths:
        raise InputError("give at least one SDPA file")
    return {path: path for path in paths}


def _list_files(path: str) -> list[str]:
    if not is_folder(path):
        return [path]
    try:
        _, files = list_folder(path)
    except OSError as error:
        raise InputError(f"{path}: cannot list this: {describe_error(error)}") from None
    names = [name for name in files if _SUFFIX.search(name) and name[0] != "."]
    if not names:
        raise InputError(f"{path}: this folder has no .dat-s or .dat file")
    return [os.path.join(path, name) for name in sorted(names)]


def _store_paths(names: Iterable[str], out: Path) -> Iterator[Path]:
    """NAME.zarr for each input, or NAME-DIGEST.zarr if another input, now or earlier, took NAME."""
    taken = set()
    for name in names:
        stem, unique_stem = output_name("sdp", name)
        short, unique = out / f"{stem}.zarr", out / f"{unique_stem}.zarr"
        free = stem.casefold() not in taken and solution_input_name(short) in (None, name)
        if free and not unique.exists():
            taken.add(stem.casefold())
            yield short
        else:
            yield unique


class _SolvedSDP(NamedTuple):
    """What a worker sends back."""

    block_sizes: tuple[int, ...]
    result: ConicResult | FactoredResult
    reading: str


@dataclass(frozen=True)
class _SDPTask:
    """The driver's side of one problem: it reads the input, and stores the solution."""

    name: str
    source: str | SDPProblem
    store: Path
    settings: SDPSettings

    def job(self) -> Job:
        # A file is fingerprinted by its size and time of change, and a problem by its arrays.
        problem = None if isinstance(self.source, str) else vars(self.source)
        return Job(
            name=self.name,
            function=_solve,
            load=self.load,
            finish=self.save,
            inputs=[self.source] if isinstance(self.source, str) else [],
            settings={**self.settings.recorded(), "store": self.store.name, "problem": problem},
            outputs=[self.store / "zarr.json"],
        )

    def load(self) -> tuple[str, SDPProblem, SDPSettings]:
        problem = read_sdpa(self.source) if isinstance(self.source, str) else self.source
        return self.name, problem, self.settings

    def save(self, solved: _SolvedSDP) -> dict[str, Any]:
        attrs = {"input": self.name, **self.settings.recorded()}
        write_sdp_solution(self.store, solved.block_sizes, solved.result, attrs)
        figures = summarize_sdp_result(solved.result)
        if isinstance(self.source, str):
            figures = {**figures, "reading": solved.reading}
        return {**figures, "message": solved.result.message, "out": str(self.store)}


def _solve(
    context: JobContext, name: str, problem: SDPProblem, settings: SDPSettings
) -> _SolvedSDP:
    def report(now: ConicProgress) -> None:
        context.report(
            now.iteration, primal=now.primal_residual, dual=now.dual_residual, gap=now.gap
        )

    result = solve_problem(name, problem, settings, report)
    sizes = problem.block_sizes
    reading = (
        f"read {count_of(len(problem.c), 'constraint')} on {count_of(len(sizes), 'block')} "
        f"of side up to {max(map(abs, sizes)):,}"
    )
    return _SolvedSDP(sizes, result, reading)
