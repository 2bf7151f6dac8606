"""Posing a balancing problem, and posing it again without the bins that prevent a balance."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_opt import BoolArray, FloatArray, InputError, Status
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._blocks import BlockOperator, MatrixView
from dask_opt.scaling._control import MethodResult, SolveControl
from dask_opt.scaling._feasibility import FeasibilityTest, InfeasibilityCertificate
from dask_opt.scaling._filters import BalanceFilters, blacklisted_bins
from dask_opt.scaling._knight_ruiz import DIVERGING, initial_state, solve_knight_ruiz
from dask_opt.scaling._problem import (
    RowNamer,
    ScalingProblem,
    list_names,
    matrix_stats,
    target_sums,
)
from dask_opt.scaling._solver import (
    Answer,
    AnswerFormula,
    Candidate,
    ScalingSolution,
    ScalingSolver,
)
from dask_opt.scaling._support import find_unsupported

#: Nodes by the reason to mask them, which is a key of `REASONS`.
Masks = Mapping[str, BoolArray]

REASONS = {
    "too_few_partners": "too few partners to hold their sums",
    "absorbs_partners": "they would take up their partners' whole sums",
    "infeasible_chromosome": "no weights can balance their chromosome",
}
_HOW_TO_MASK = "mask_infeasible=True (--mask-infeasible) masks just the bins at fault."
#: How often a problem is posed anew. With equal sums, once is enough as a rule.
MAX_RESTARTS = 200


def balance_solver(
    operator: BlockOperator, view: MatrixView, filters: BalanceFilters,
    *, target: Any, column_target: Any, blacklist: Any, add_diagonal: bool, newton: bool = True,
    mask_infeasible: bool = False,
) -> ScalingSolver:  # fmt: skip
    """Apply the filters, and return a solver that balances what they leave."""
    if (filters.cis_only or filters.trans_only) and not view.bounds:
        raise InputError("cis_only and trans_only need to know the bins' chromosomes")
    view = dataclasses.replace(
        view, ignore_diags=int(filters.ignore_diags), contacts="cis" if filters.cis_only else "all"
    )
    stats = matrix_stats(operator, view)
    if stats.smallest < 0:
        raise InputError(
            f"balancing needs a nonnegative matrix, but one entry is {stats.smallest:g}; "
            "take absolute values (--abs), or find the nearest matrix instead"
        )
    view = dataclasses.replace(view, symmetric=stats.symmetric and column_target is None)
    masked = _masked_nodes(operator, view, filters, blacklist)
    if filters.trans_only:
        view = dataclasses.replace(view, contacts="trans")
    if add_diagonal and not masked.all():
        fill = min(operator.each(_block_tasks.smallest_positive, view))
        view = dataclasses.replace(view, diagonal=fill if np.isfinite(fill) else 1.0)
    if filters.trans_only or add_diagonal:
        stats = matrix_stats(operator, view)

    def pose(masked: BoolArray) -> tuple[ScalingProblem, FloatArray]:
        sums = ~masked * operator.total(_block_tasks.multiply, view, ~masked * 1.0)
        live = sums > 0
        rows, columns = target_sums(
            target, column_target, stats, live[: view.shape[0]], live[view.offset :]
        )
        targets = rows if view.symmetric else np.concatenate([rows, columns])
        defaults = _default_weights(view, sums, masked, targets)
        return ScalingProblem(operator, view, stats, targets, np.isnan(defaults)), defaults

    one_target = np.ndim(target) == 0 and column_target is None and view.shape[0] == view.shape[1]
    return _BalanceSolver(*pose(masked), pose, newton, mask_infeasible, one_target)


def _masked_nodes(
    operator: BlockOperator, view: MatrixView, filters: BalanceFilters, blacklist: Any
) -> BoolArray:
    ones = np.ones(view.nodes)
    counts = operator.total(_block_tasks.multiply_pattern, view, ones)
    sums = operator.total(_block_tasks.multiply, view, ones)
    bounds = view.bounds or (0, view.shape[0])
    if not view.symmetric:
        bounds += tuple(view.offset + bound for bound in view.bounds[1:] or view.shape[1:])
    masked = filters.bins_to_mask(counts, sums, bounds)
    bins = blacklisted_bins(blacklist, view.shape[0])
    masked[bins] = True
    if view.shape[0] == view.shape[1]:
        masked[view.offset + bins] = True
    return masked


def _default_weights(
    view: MatrixView, sums: FloatArray, masked: BoolArray, targets: FloatArray
) -> FloatArray:
    """The weights of the bins that the method leaves out, and 0 for the others.

    A masked bin gets NaN. As in cooler, one whose partners are all masked gets a typical weight.
    """
    weights = np.full(view.nodes, np.nan)
    by_chromosome = view.contacts == "cis" and view.symmetric
    for start, stop in itertools.pairwise(view.bounds if by_chromosome else (0, view.nodes)):
        if (total := sums[start:stop].sum()) > 0:
            weights[start:stop] = np.sqrt(targets[start:stop].sum() / total)
    weights[sums > 0] = 0.0
    weights[masked] = np.nan
    return weights


class _MustMaskError(Exception):
    """Ends the iterations once some bins are known to prevent a balance."""

    def __init__(self, masks: Masks) -> None:
        self.masks = masks


class _MaskingTest(FeasibilityTest):
    """A feasibility test that first looks for bins to mask. It too runs only if needed."""

    def __init__(self, solver: "_BalanceSolver", tol: float) -> None:
        super().__init__(solver.problem, tol)
        self._solver, self._searched = solver, False

    def check_feasibility(self) -> None:
        if not self._searched:
            self._searched = True
            self._solver.restart_without(self._solver.find_masks(self))
        super().check_feasibility()


@dataclass(frozen=True)
class _BalanceSolver(ScalingSolver):
    default_weights: FloatArray
    #: Gives the problem and the default weights for a mask.
    pose: Callable[[BoolArray], tuple[ScalingProblem, FloatArray]]
    #: False takes Sinkhorn steps only.
    newton: bool
    mask_infeasible: bool
    #: Whether the matrix is square, and one number was given for all sums.
    one_target: bool
    #: What has been masked beyond the filters.
    masks: Masks = field(default_factory=dict)

    def iterate(self, control: SolveControl) -> Candidate:
        if not self.mask_infeasible and self.problem.view.contacts != "cis":
            return super().iterate(control)
        solver, latest, report = self, 0, control.callback

        def count(iteration: int, residual: float) -> object:
            nonlocal latest
            latest = iteration
            return None if report is None else report(iteration, residual)

        control = dataclasses.replace(control, callback=count)
        for _ in range(MAX_RESTARTS):
            try:
                return solver._iterate(control, _MaskingTest(solver, control.tol))
            except _MustMaskError as error:
                replayed = solver._is_behind(control)
                solver = solver._without(error.masks)
                if not replayed:
                    state = initial_state(solver.problem, latest)
                    control = dataclasses.replace(control, resume=state)
        return solver._iterate(control, FeasibilityTest(solver.problem, control.tol))

    def find_masks(self, test: FeasibilityTest) -> Masks:
        """The bins that prevent a balance, or in a strict solve their chromosomes."""
        view, targets = self.problem.view, self.problem.targets
        equal_sums = np.unique(targets[targets > 0]).size == 1
        if not (self.mask_infeasible and equal_sums):
            if (certificate := test.run()) is None or certificate.unequal_totals:
                return {}
            blamed = np.zeros(view.nodes, bool)
            blamed[certificate.overfull + (certificate.side == "column") * view.offset] = True
            if not self.mask_infeasible:
                return self._chromosomes_of(blamed)
            if not self.one_target:
                return {"too_few_partners": blamed}
        found = find_unsupported(self.problem)
        return {"too_few_partners": found.outnumbering, "absorbs_partners": found.absorbing}

    def restart_without(self, masks: Masks) -> None:
        """Start again without these bins, unless they are none, or all that are left."""
        gone = np.logical_or.reduce([*masks.values()])
        if gone.any() and self.problem.targets[~gone].any():
            raise _MustMaskError(masks)

    def _chromosomes_of(self, nodes: BoolArray) -> Masks:
        view = self.problem.view
        sizes = np.diff(view.bounds)
        chromosome = np.resize(np.repeat(np.arange(sizes.size), sizes), view.nodes)
        whole = np.isin(chromosome, chromosome[nodes])
        return {"infeasible_chromosome": whole & ~self.problem.masked}

    def _without(self, masks: Masks) -> "_BalanceSolver":
        before = self.problem
        gone = np.logical_or.reduce([*masks.values()])
        problem, defaults = self.pose(before.masked | gone)
        # A bin that has now lost its last partner must not keep a typical weight.
        stranded = (before.targets > 0) & (problem.targets == 0) & ~gone
        defaults[stranded] = np.nan
        problem = dataclasses.replace(problem, masked=np.isnan(defaults))
        merged = dict(self.masks)
        for reason, nodes in [*masks.items(), ("too_few_partners", stranded)]:
            if nodes.any():
                merged[reason] = merged.get(reason, nodes) | nodes
        return dataclasses.replace(self, problem=problem, default_weights=defaults, masks=merged)

    def _is_behind(self, control: SolveControl) -> bool:
        """Whether the state to resume from was saved after more bins had been masked."""
        state = control.resume
        return state is not None and not state.variables["x"][self.problem.targets > 0].all()

    def _run_method(self, control: SolveControl, test: FeasibilityTest) -> MethodResult:
        masking = isinstance(test, _MaskingTest)
        if masking and self._is_behind(control):
            test.check_feasibility()
            self._drop_diverging_chromosomes()
        result = solve_knight_ruiz(self.problem, control, test, newton=self.newton)
        if not masking or result.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return result
        # A short solve has not run the test yet, and a loose tolerance proves nothing.
        x = result.vector
        sums = x * self.problem.operator.total(_block_tasks.multiply, self.problem.view, x)
        if result.message == DIVERGING or not test.is_proved_by(sums):
            test.check_feasibility()
        if result.status != Status.OPTIMAL and result.message == DIVERGING:
            self._drop_diverging_chromosomes()
        return result

    def _drop_diverging_chromosomes(self) -> None:
        """Weights that have no limit must not hold up the other chromosomes."""
        if not self.mask_infeasible and self.one_target:
            self.restart_without(self._chromosomes_of(find_unsupported(self.problem).mask))

    def _check(
        self, candidate: Candidate, answer: Answer | None, name_row: RowNamer
    ) -> ScalingSolution[Answer]:
        solution = super()._check(candidate, answer, name_row)
        if not self.masks:
            return solution
        bins = {
            reason: np.flatnonzero(np.logical_or(*self.problem.split_nodes(nodes)))
            if self.problem.view.shape[0] == self.problem.view.shape[1]
            else np.flatnonzero(self.problem.split_nodes(nodes)[0])
            for reason, nodes in self.masks.items()
        }
        notes = [
            f"Masked {list_names(numbers, 'bin', name_row)}: {REASONS[reason]}."
            for reason, numbers in bins.items()
            if numbers.size
        ]
        if "infeasible_chromosome" in bins and solution.status == Status.OPTIMAL:
            notes.append(f"The other chromosomes are balanced. {_HOW_TO_MASK}")
            solution = dataclasses.replace(
                solution, status=Status.INFEASIBLE, infeasible_rows=bins["infeasible_chromosome"]
            )
        message = " ".join(filter(None, [solution.message, *notes]))
        return dataclasses.replace(solution, message=message, masked_for_balance=bins)

    def _formula(self, vector: FloatArray) -> AnswerFormula:
        return AnswerFormula(_block_tasks.form_balanced, self.problem.view, vector)

    def _reported_vector(self, vector: FloatArray) -> FloatArray:
        view = self.problem.view
        weights = np.where(self.problem.targets > 0, vector, self.default_weights)
        if view.contacts == "trans":
            # cooler's convention: a chromosome's sums are in proportion to the bins outside it.
            sizes = np.diff(view.bounds)
            weights *= np.resize(np.repeat(1 - sizes / view.shape[0], sizes), view.nodes)
        return weights

    def _remedy(self, certificate: InfeasibilityCertificate) -> str:
        view = self.problem.view
        if not self.problem.targets.any():
            return (
                "If the matrix is small or no contact map, turn off the filters: set ignore_diags, "
                "min_nnz and mad_max (--ignore-diags, --min-nnz, --mad-max) to 0."
            )
        remedy = "Mask these with a higher min_nnz (--min-nnz) or a blacklist (--blacklist)"
        if view.diagonal is None and view.shape[0] == view.shape[1]:
            remedy += ", or use add_diagonal=True (--add-diagonal)"
        return remedy + "." + ("" if self.mask_infeasible else f" {_HOW_TO_MASK}")
