"""Constraints such as ``depth * batch <= 512``: read from text, and evaluated on arrays.

Python's parser gives the tree. Only the nodes named here are accepted, and nothing is executed.
"""

from __future__ import annotations

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dask_opt import InputError
from dask_opt.bayes._parameters import Categorical, Ordinal, Parameter, is_finite

MAX_CONSTRAINT_CHARACTERS = 20_000
#: Two sides are equal if they differ by this share of the size of their terms.
EQUALITY_TOLERANCE = 1e-12

#: A number or an array for each name. A choice that is no number is given as its index.
Values = Mapping[str, Any]

_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp}
_FUNCTIONS |= {"log": np.log, "log2": np.log2, "log10": np.log10}
_REDUCTIONS = {"min": np.minimum, "max": np.maximum}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_TOKEN = re.compile(
    r"""(?P<literal>"[^"]*"|'[^']*'|\.?\d[\d_.]*(?:[eE][+-]?\d+)?)"""
    r"|`(?P<quoted>[^`]+)`|(?P<word>[^\W\d]\w*(?:\.\w+)*)(?P<call>\s*\()?"
)


@dataclass(frozen=True)
class _Expression:
    """Steps for a stack: push a number, push a name's value, or apply a NumPy function."""

    steps: tuple[Any, ...]

    def __call__(self, values: Values) -> tuple[Any, Any]:
        """The value, and the size of the terms whose sum it is."""
        stack: list[tuple[Any, Any]] = []
        for step in self.steps:
            if isinstance(step, np.ufunc):
                operands = [stack.pop() for _ in range(step.nin)][::-1]
                value = step(*(value for value, _ in operands))
                is_sum = step in (np.add, np.subtract)
                stack.append((value, operands[0][1] + operands[1][1] if is_sum else abs(value)))
            else:
                value = np.asarray(values[step] if isinstance(step, str) else step, dtype=float)
                stack.append((value, abs(value)))
        return stack[0]


@dataclass(frozen=True)
class _Comparison:
    left: _Expression
    #: One of <, <=, == and !=.
    sign: str
    right: _Expression

    def evaluate(self, values: Values) -> tuple[Any, Any]:
        (left, left_size), (right, right_size) = self.left(values), self.right(values)
        if self.sign in ("<", "<="):
            return left < right if self.sign == "<" else left <= right, left - right
        apart = abs(left - right) - EQUALITY_TOLERANCE * (left_size + right_size)
        if self.sign == "==":
            return apart <= 0, left - right
        return apart > 0, np.where(apart > 0, -1.0, 1.0)


@dataclass(frozen=True)
class _Combination:
    parts: tuple[_Comparison | _Combination, ...]
    #: ``and`` or ``or``.
    sign: str

    def evaluate(self, values: Values) -> tuple[Any, Any]:
        found = [part.evaluate(values) for part in self.parts]
        pairs = zip(self.parts, found, strict=True)
        excesses = [abs(excess) if part.sign == "==" else excess for part, (_, excess) in pairs]
        join: tuple[Callable[..., Any], ...]
        join = (operator.and_, np.maximum) if self.sign == "and" else (operator.or_, np.fmin)
        return reduce(join[0], (holds for holds, _ in found)), reduce(join[1], excesses)


@dataclass(frozen=True)
class Constraint:
    """One comparison of a constraint's text, or several that ``or`` joins."""

    text: str
    #: The parameters in all of the text. Where one is inactive, the constraint holds.
    parameters: tuple[str, ...]
    #: The other names in this comparison.
    metrics: tuple[str, ...]
    _test: _Comparison | _Combination

    @property
    def is_equality(self) -> bool:
        return self._test.sign == "=="

    def evaluate(self, values: Values) -> tuple[Any, Any]:
        """Whether it holds, and its excess: by how much the side that should be less is more."""
        with np.errstate(all="ignore"):
            return self._test.evaluate(values)


def parse_constraint(text: object, parameters: Mapping[str, Parameter]) -> list[Constraint]:
    """The comparisons in `text`, all of which must hold. A name is a parameter, or a metric."""
    if not isinstance(text, str):
        raise InputError(f"a constraint must be text such as 'a + b <= 1', not {text!r:.60}")
    try:
        if len(text) > MAX_CONSTRAINT_CHARACTERS:
            raise InputError(f"it has over {MAX_CONSTRAINT_CHARACTERS:,} characters")
        return _Parser(text, parameters).constraints()
    except (RecursionError, MemoryError):
        raise InputError(f"constraint {text!r:.80}: it is nested too deeply") from None
    except InputError as error:
        raise InputError(f"constraint {text!r:.200}: {error}") from None


class _Parser:
    def __init__(self, text: str, parameters: Mapping[str, Parameter]) -> None:
        self._text, self._parameters = text.strip(), parameters
        #: Names such as ``lambda`` and `` `val/loss` `` are no Python, so each gets an alias.
        self._names: dict[str, str] = {}

    def constraints(self) -> list[Constraint]:
        source = _TOKEN.sub(self._alias, self._text).replace("\n", " ")
        source = source.replace("≤", "<=").replace("≥", ">=")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError):
            hint = ". Equality is ==" if re.search(r"(?<![<>=!])=(?![=<>])", source) else ""
            raise InputError(f"it is not arithmetic and a comparison{hint}") from None
        names = list(dict.fromkeys(self._names.values()))
        if not names:
            raise InputError("it names no parameter and no metric")
        named = tuple(name for name in names if name in self._parameters)
        return [self._constraint(test, named) for test in _conjuncts(self._condition(tree))]

    def _constraint(self, test: _Comparison | _Combination, named: tuple[str, ...]) -> Constraint:
        metrics = tuple(dict.fromkeys(n for n in _names_in(test) if n not in self._parameters))
        if metrics and test.sign not in ("<", "<="):
            raise InputError(
                f"{metrics[0]!r} is not a parameter, so it is taken for a metric. A metric takes "
                f"<, <=, > or >=, since {test.sign!r} cannot be learned"
            )
        return Constraint(self._text, named, metrics, test)

    def _alias(self, match: re.Match[str]) -> str:
        word, call = match["word"], match["call"] or ""
        if match["literal"] or word in _KEYWORDS or (call and word in _FUNCTIONS | _REDUCTIONS):
            return match[0]
        if word in ("true", "false") and word not in self._parameters:
            return word.title() + call
        alias = f"_{len(self._names)}"
        self._names[alias] = word or match["quoted"]
        return alias + call

    def _condition(self, node: ast.expr) -> _Comparison | _Combination:
        if isinstance(node, ast.BoolOp):
            sign = "and" if isinstance(node.op, ast.And) else "or"
            return _Combination(tuple(map(self._condition, node.values)), sign)
        if not isinstance(node, ast.Compare) or any(type(op) not in _SIGNS for op in node.ops):
            raise InputError("it must compare two sides with <, <=, >, >=, == or !=")
        sides = [node.left, *node.comparators]
        links = zip(sides, node.ops, sides[1:], strict=False)
        chain = tuple(self._comparison(a, _SIGNS[type(op)], b) for a, op, b in links)
        return chain[0] if len(chain) == 1 else _Combination(chain, "and")

    def _comparison(self, left: ast.expr, sign: str, right: ast.expr) -> _Comparison:
        if ">" in sign:
            left, sign, right = right, sign.replace(">", "<"), left
        if pair := self._choice_and_index(left, right, sign):
            return _Comparison(pair[0], sign, pair[1])
        if pair := self._choice_and_index(right, left, sign):
            return _Comparison(pair[1], sign, pair[0])
        a, b = (_Expression(tuple(self._steps(side))) for side in (left, right))
        return _Comparison(a, sign, b)

    def _choice_and_index(
        self, node: ast.expr, other: ast.expr, sign: str
    ) -> tuple[_Expression, _Expression] | None:
        """Both sides of ``solver == 'adam'``. None unless `node` is a choice that is no number."""
        name = self._name(node)
        parameter = self._parameters.get(name)
        if not isinstance(parameter, Categorical | Ordinal) or parameter._numbers is not None:
            return None
        if isinstance(parameter, Categorical) and "<" in sign:
            raise InputError(f"the choices of {name!r} have no order, so compare with == or !=")
        try:
            value = ast.literal_eval(other)
        except (ValueError, TypeError):
            example = parameter._stored[0]
            raise InputError(f"compare {name!r} with a choice, such as {example!r}") from None
        return _Expression((name,)), _Expression((float(parameter._index(value)),))

    def _name(self, node: ast.expr) -> str:
        return self._names.get(node.id, node.id) if isinstance(node, ast.Name) else ""

    def _steps(self, node: ast.expr) -> list[Any]:
        # A long sum leans to the left, so a loop down that side keeps the recursion shallow.
        later: list[list[Any]] = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            later.append([*self._steps(node.right), _ARITHMETIC[type(node.op)]])
            node = node.left
        return self._operand(node) + [step for steps in reversed(later) for step in steps]

    def _operand(self, node: ast.expr) -> list[Any]:
        match node:
            case ast.Constant(value) if isinstance(value, bool) or is_finite(value):
                return [float(value)]  # type: ignore[arg-type]
            case ast.Name():
                parameter = self._parameters.get(name := self._name(node))
                if isinstance(parameter, Categorical | Ordinal) and parameter._numbers is None:
                    raise InputError(f"the choices of {name!r} are not all numbers")
                return [name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._steps(operand) + [np.negative] * isinstance(sign, ast.USub)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return [*self._steps(argument), _FUNCTIONS[name]]
            case ast.Call(ast.Name(name), [first, *rest], []) if name in _REDUCTIONS and rest:
                folded = ([*self._steps(each), _REDUCTIONS[name]] for each in rest)
                return self._steps(first) + [step for steps in folded for step in steps]
        shown = re.sub(r"\b_\d+\b", lambda m: self._names.get(m[0], m[0]), ast.unparse(node))
        functions = ", ".join(_FUNCTIONS | _REDUCTIONS)
        raise InputError(
            f"{shown:.60} is not arithmetic. Use numbers, names, + - * / // % ** and {functions}"
        )


def _conjuncts(test: _Comparison | _Combination) -> list[_Comparison | _Combination]:
    if isinstance(test, _Combination) and test.sign == "and":
        return [each for part in test.parts for each in _conjuncts(part)]
    return [test]


def _names_in(test: _Comparison | _Combination) -> Iterator[str]:
    if isinstance(test, _Comparison):
        yield from (step for step in test.left.steps + test.right.steps if isinstance(step, str))
    else:
        for part in test.parts:
            yield from _names_in(part)


def value_in_constraints(parameter: Parameter, value: Any) -> Any:
    """The number that stands for a parameter's value in `Constraint.evaluate`."""
    if isinstance(parameter, Categorical | Ordinal):
        index = parameter._index(value)
        return index if parameter._numbers is None else parameter._numbers[index]
    return value
