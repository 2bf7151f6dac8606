"""The three steps of every solve: iterate on vectors, form the answer, and check it.

A caller whose answer does not fit in memory takes the second step itself, block by block.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from dask_opt import REMEDIES, FloatArray, IntArray, Status
from dask_opt.scaling._block_tasks import AnswerRows
from dask_opt.scaling._blocks import BlockTask, CsrRows, MatrixView, RowBlock
from dask_opt.scaling._control import MethodResult, SolveControl
from dask_opt.scaling._feasibility import FeasibilityTest, InfeasibilityCertificate, InfeasibleError
from dask_opt.scaling._problem import RowNamer, ScalingProblem


@dataclass(frozen=True)
class AnswerFormula:
    """How any rows of the answer X follow from the same rows of C. It can be sent to workers."""

    task: BlockTask
    view: MatrixView
    vector: FloatArray

    def apply(self, block: RowBlock) -> AnswerRows:
        return self.task(block, self.view, self.vector)


@dataclass(frozen=True)
class Candidate:
    """The end of the iterations, before the answer is formed and checked."""

    result: MethodResult
    #: None if the problem has proved infeasible.
    formula: AnswerFormula | None
    tol: float
    test: FeasibilityTest
    #: The solver that got here. Balancing may have posed the problem anew, with more bins masked.
    solver: "ScalingSolver"


class FormedAnswer(Protocol):
    """What is known of X once it has been formed, measured on its actual entries."""

    @property
    def objective(self) -> float: ...
    @property
    def node_sums(self) -> FloatArray: ...
    @property
    def nnz(self) -> int: ...


@dataclass(frozen=True)
class InMemoryAnswer:
    matrix: sp.csr_array
    objective: float
    node_sums: FloatArray

    @property
    def nnz(self) -> int:
        return int(self.matrix.nnz)


Answer = TypeVar("Answer", bound=FormedAnswer, covariant=True)


@dataclass(frozen=True)
class ScalingSolution(Generic[Answer]):
    """A checked answer, or the reason why there is none."""

    problem: ScalingProblem
    #: None if the problem is infeasible.
    answer: Answer | None
    status: Status
    message: str
    objective: float
    residual: float
    iterations: int
    #: The multipliers or the weights, by node.
    vector: FloatArray
    infeasible_rows: IntArray
    #: The bins that balancing masked beyond its filters, by reason.
    masked_for_balance: Mapping[str, IntArray] = field(default_factory=dict)


@dataclass(frozen=True)
class ScalingSolver(ABC):
    """A problem and a method for it. Subclasses find the nearest matrix, or balance."""

    problem: ScalingProblem

    def solve(
        self, control: SolveControl, name_row: RowNamer = str
    ) -> ScalingSolution[InMemoryAnswer]:
        """All three steps, for an answer that fits in memory."""
        candidate = self.iterate(control)
        return self.check(candidate, self._form_in_memory(candidate), name_row)

    def iterate(self, control: SolveControl) -> Candidate:
        """Run the method until it stops, or until the pattern proves infeasible."""
        return self._iterate(control, FeasibilityTest(self.problem, control.tol))

    def _iterate(self, control: SolveControl, test: FeasibilityTest) -> Candidate:
        try:
            if not test.can_be_deferred():
                test.check_feasibility()
            result = self._run_method(control, test)
        except InfeasibleError:
            return Candidate(
                MethodResult(Status.INFEASIBLE, np.empty(0), 0), None, control.tol, test, self
            )
        return Candidate(result, self._formula(result.vector), control.tol, test, self)

    def _form_in_memory(self, candidate: Candidate) -> InMemoryAnswer | None:
        if (formula := candidate.formula) is None:
            return None
        view = self.problem.view
        if candidate.result.formed is not None:
            matrix, objective = candidate.result.formed
        else:
            parts = self.problem.operator.each(formula.task, formula.view, formula.vector)
            matrix = CsrRows.stack([part.rows for part in parts], view.shape[1])
            objective = sum(part.objective for part in parts)
        return InMemoryAnswer(matrix, objective, CsrRows.from_csr(matrix).node_sums(0, view))

    def check(
        self, candidate: Candidate, answer: Answer | None, name_row: RowNamer = str
    ) -> ScalingSolution[Answer]:
        """Decide the status from the sums of `answer`, which `candidate.formula` gave."""
        return candidate.solver._check(candidate, answer, name_row)

    def _check(
        self, candidate: Candidate, answer: Answer | None, name_row: RowNamer
    ) -> ScalingSolution[Answer]:
        result, test, tol = candidate.result, candidate.test, candidate.tol
        if answer is None or not test.is_proved_by(answer.node_sums):
            test.run()
        if test.certificate is not None:
            return self._infeasible(test.certificate, name_row)
        assert answer is not None
        residual = self.problem.residual(answer.node_sums)
        status, message = result.status, result.message
        if status == Status.OPTIMAL and not residual <= tol:
            status = Status.STALLED
        if status != Status.OPTIMAL:
            summary = (
                f"Stopped after {result.iterations} iterations with sums off by up to "
                f"{residual:.2g} of their target, where tol is {tol:g}."
            )
            message = " ".join(filter(None, [summary, REMEDIES.get(status), message]))
        return ScalingSolution(
            self.problem, answer, status, message, answer.objective, residual, result.iterations,
            self._reported_vector(result.vector), np.empty(0, np.int64),
        )  # fmt: skip

    def _infeasible(
        self, certificate: InfeasibilityCertificate, name_row: RowNamer
    ) -> ScalingSolution[Answer]:
        message = certificate.describe(name_row, remedy=self._remedy(certificate))
        return ScalingSolution(
            self.problem, None, Status.INFEASIBLE, message, np.inf, np.inf, 0,
            np.full(self.problem.view.nodes, np.nan), certificate.rows,
        )  # fmt: skip

    @abstractmethod
    def _run_method(self, control: SolveControl, test: FeasibilityTest) -> MethodResult: ...

    @abstractmethod
    def _formula(self, vector: FloatArray) -> AnswerFormula: ...

    @abstractmethod
    def _reported_vector(self, vector: FloatArray) -> FloatArray:
        """The multipliers or weights that users see, from the method's own vector."""

    @abstractmethod
    def _remedy(self, certificate: InfeasibilityCertificate) -> str:
        """What to suggest for an infeasible pattern."""
