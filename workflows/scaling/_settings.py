"""What `scale` does to each matrix, checked once for all of them."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_opt import FloatArray, InputError, IntArray, check_choice, check_number, check_real
from dask_opt.scaling import (
    LINEAR_SOLVERS,
    MAX_ITERATIONS,
    BalanceFilters,
    BlockOperator,
    MatrixView,
    ScalingSolver,
    SolveControl,
    SolverState,
    balance_solver,
)
from dask_opt.storage import Bins, hide_secrets, read_table
from dask_opt.storage.formats import as_vector
from dask_opt.storage.text import ReadOptions, open_text, quote_for_message, split_sheet
from dask_opt.workflows.jobs import JobContext
from dask_opt.workflows.scaling._checkpoint import Checkpoint
from dask_opt.workflows.scaling._heatmaps import parse_region

EXPORTS = ("mtx", "mtx.gz", "npz", "cool")
#: A chromosome, and a start and an end in base pairs.
Interval = tuple[str, int, int]


@dataclass(frozen=True, kw_only=True)
class ScaleSettings:
    """The options of `scale` that shape a result.

    The fields' names and values go into the fingerprints of jobs and checkpoints. Renaming or
    adding one makes the runs of an earlier release start again, unless `as_dict` leaves it out
    while it has its default.
    """

    method: str
    target: Any
    column_target: Any
    tol: float
    add_diagonal: bool
    absolute: bool
    #: None masks the empty rows of contact maps only.
    mask_empty: bool | None
    weights: str | None
    linear_solver: str
    max_iterations: int
    time_limit: float | None
    #: The filters of `balance` that were given; a contact map gets cooler's for the rest.
    filters: dict[str, Any] = field(default_factory=dict)
    blacklist: tuple[Interval, ...] = ()
    export: tuple[str, ...] = ()
    region: str | None = None
    plot: bool = True
    #: None masks the bins that prevent a balance in contact maps only.
    mask_infeasible: bool | None = None
    #: For each target that is a file with names: that file, and its names.
    target_names: dict[str, tuple[str, tuple[str, ...]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice(self.method, "--method", tuple(MAX_ITERATIONS))
        check_choice(self.linear_solver, "--linear-solver", LINEAR_SOLVERS)
        for suffix in self.export:
            check_choice(suffix, "--export", EXPORTS)
        SolveControl(self.tol, self.max_iterations, self.time_limit)
        BalanceFilters(**self.filters)
        if self.region:
            parse_region(self.region)
        given = [*self.filters, *(["blacklist"] if self.blacklist else [])]
        if self.mask_infeasible is not None:
            given.append("mask_infeasible" if self.mask_infeasible else "strict")
        if given and self.method != "balance":
            raise InputError(f"--{given[0].replace('_', '-')} needs --method balance")
        if self.weights is not None and self.method == "balance":
            raise InputError("--weights are those of the nearest matrix, and not for balancing")
        if self.linear_solver != "auto" and self.method != "admm":
            raise InputError("--linear-solver needs --method admm")

    def as_dict(self, *, without: Sequence[str] = ()) -> dict[str, Any]:
        unset = ["mask_infeasible"] if self.mask_infeasible is None else []
        unset += [] if self.target_names else ["target_names"]
        return {key: value for key, value in vars(self).items() if key not in (*without, *unset)}

    def control(
        self,
        context: JobContext,
        checkpoint: Checkpoint | None = None,
        resume: SolverState | None = None,
    ) -> SolveControl:
        """The limits of one solve, which reports its residuals to `context`."""

        def report(iteration: int, residual: float) -> None:
            context.report(iteration, residual=residual)

        return SolveControl(
            self.tol, self.max_iterations, self.time_limit, report, resume, checkpoint
        )

    def solver(
        self, operator: BlockOperator, shape: tuple[int, int], bins: Bins | None
    ) -> ScalingSolver:
        """The solver for one matrix. It takes a few passes to find the masks and the targets."""
        if bins is None and "cool" in self.export:
            raise InputError("--export cool needs a contact map, with a genomic bin for each row")
        if bins is not None and "cool" in self.export:
            from dask_opt.storage.formats import bins_for_cool

            bins_for_cool(bins)
        solver = self._pose(operator, shape, bins)
        if "cool" in self.export and not solver.problem.view.symmetric:
            raise InputError(
                "--export cool needs a symmetric map with the same sums for rows and columns, "
                "since cooler has one weight for both and hictk reads one triangle. "
                "Export mtx or npz instead."
            )
        return solver

    def _pose(
        self, operator: BlockOperator, shape: tuple[int, int], bins: Bins | None
    ) -> ScalingSolver:
        view = MatrixView(shape, absolute=self.absolute)
        sums = {"target": self.target, "column_target": self.column_target}
        if self.method != "balance":
            from dask_opt.scaling import nearest_solver

            view = dataclasses.replace(view, diagonal=0.0 if self.add_diagonal else None)
            mask_empty = bins is not None if self.mask_empty is None else self.mask_empty
            return nearest_solver(
                operator, view, **sums, mask_empty=mask_empty, weighted=self.weights is not None,
                method=self.method, linear_solver=self.linear_solver,
            )  # fmt: skip
        if bins is not None:
            view = dataclasses.replace(view, bounds=tuple(np.unique(bins.offsets).tolist()))
        return balance_solver(
            operator, view, self.filters_for(bins), **sums,
            blacklist=_overlapping_bins(self.blacklist, bins), add_diagonal=self.add_diagonal,
            mask_infeasible=self.masks_infeasible(bins),
        )  # fmt: skip

    def masks_infeasible(self, bins: Bins | None) -> bool:
        return bins is not None if self.mask_infeasible is None else self.mask_infeasible

    def filters_for(self, bins: Bins | None) -> BalanceFilters:
        defaults = BalanceFilters(0, 0, 0, 0) if bins is None else BalanceFilters()
        return dataclasses.replace(defaults, **self.filters)


@dataclass(frozen=True)
class TargetFile:
    """The sums in a file."""

    path: str
    values: FloatArray
    names: tuple[str, ...] | None
    reading: str


def _read_target(path: str, layout: ReadOptions) -> TargetFile:
    """`layout` is about the matrix. It holds for this file too if that is ambiguous without."""
    path = hide_secrets(path)

    def read(**options: Any) -> TargetFile:
        table = read_table(path, **options)
        return TargetFile(path, *as_vector(table, path), table.reading)

    try:
        return read()
    except InputError:
        for_tables = dataclasses.replace(layout, index_base=None, triangle=None, format=None)
        if not (options := for_tables.given()):
            raise
        return read(**options)


def target_fields(**targets: Any) -> dict[str, Any]:
    """The fields of `ScaleSettings` for what `parse_target` gave."""
    files = {key: file for key, file in targets.items() if isinstance(file, TargetFile)}
    names = {key: (file.path, file.names) for key, file in files.items() if file.names}
    return targets | {key: file.values for key, file in files.items()} | {"target_names": names}


def parse_target(value: Any, flag: str, layout: ReadOptions, words: Sequence[str] = ()) -> Any:
    """A number, one of `words`, a vector, or a `TargetFile`."""
    if value is None:
        return None
    if isinstance(value, str) and value.lower() in words:
        return value.lower()
    if isinstance(value, str | os.PathLike):
        try:
            value = float(os.fspath(value))
        except ValueError:
            if not os.path.exists(split_sheet(value)[0]) and "://" not in os.fspath(value):
                kinds = ", ".join(["a number", *words])
                raise InputError(f"{flag} must be {kinds} or a file, not {str(value)!r}") from None
            return _read_target(os.fspath(value), layout)
    vector = check_real(value, flag)
    if vector.ndim == 0:
        check_number(float(vector), flag)
    return vector if vector.ndim else float(vector)


def read_blacklist(path: str | os.PathLike[str] | None) -> tuple[Interval, ...]:
    """The intervals of a BED file. Lines of titles may come before the first."""
    if path is None:
        return ()
    intervals: list[Interval] = []
    titles = 0
    with open_text(path) as file:
        for number, line in file:
            cells = [cell.strip("\"'") for cell in line.replace(";", " ").split()]
            if len(cells) < 3 and "," in line:
                cells = [cell.strip("\"' ") for cell in line.strip().split(",")]
            if not any(cells) or cells[0].lower().startswith(("#", "track", "browser")):
                continue
            places = cells[1:3]
            if len(places) == 2 and all(p.isdecimal() and len(p) < 19 for p in places):
                if int(places[0]) <= int(places[1]):
                    intervals.append((cells[0], int(places[0]), int(places[1])))
                    continue
            elif not intervals and titles < 3 and not any(p[:1].isdigit() for p in places):
                titles += 1
                continue
            expected = "expected a chromosome, a start and an end that is no less"
            raise file.error(f"{expected}, found {quote_for_message(line.strip())}", number)
        if titles and not intervals:
            raise file.error("no line has a chromosome, a start and an end", 0)
    return tuple(intervals)


def _overlapping_bins(intervals: Sequence[Interval], bins: Bins | None) -> IntArray | None:
    if not intervals:
        return None
    if bins is None:
        raise InputError("--blacklist needs a contact map, with a genomic bin for each row")
    touched, known = np.zeros(len(bins), bool), False
    for chromosome, start, end in intervals:
        try:
            rows = bins.rows(chromosome)
        except InputError:  # A list for the whole genome also serves a part of it.
            continue
        low = np.searchsorted(bins.end[rows], start, side="right")
        touched[rows][low : np.searchsorted(bins.start[rows], end)] = known = True
    if not known and len(bins.names) > 1:
        raise InputError(
            f"--blacklist names none of the map's chromosomes, such as {bins.names[0]}"
        )
    return np.flatnonzero(touched)
