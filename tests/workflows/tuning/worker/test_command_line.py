"""The words that a command gets."""

import argparse
import json
import pickle
from pathlib import Path

import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Real
from dask_opt.bayes._space import Space
from dask_opt.workflows.tuning.worker._command import Command
from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
from dask_opt.workflows.tuning.worker._running_trial import RunningTrial

TREE = {"kind": ["tree"]}
SPACE = {
    "kind": Categorical(["linear", "tree"]),
    "x": Real(-1, 1),
    "depth": Integer(1, 9, when=TREE),
    "seed": Integer(1, 9, when=TREE),
}


@pytest.fixture
def fill(tmp_path, monkeypatch):
    monkeypatch.setattr(
        Command, "__call__", lambda self, params: self.line.fill(params, RunningTrial())[1:]
    )

    monkeypatch.setenv("PYTHONUNBUFFERED", "1")  # Loading a command sets it for good.

    def fill(words, params, space=SPACE):
        packed = ObjectivePacker(tmp_path).command(["echo", *words], Space(space))
        return pickle.loads(packed.loader)()(params)

    return fill


@pytest.mark.parametrize(
    "option",
    ["--depth {depth}", "--depth={depth}", "-d {depth:02d}", "-d{depth}", "model.depth={depth}",
     "--both={depth},{seed}", "--seed {seed}"],
)  # fmt: skip
def test_the_option_of_an_inactive_parameter_is_dropped_whole(fill, option):
    words = ["--x", "{x}", *option.split(), "data.csv"]
    assert fill(words, {"kind": "linear", "x": 0.5}) == ["--x", "0.5", "data.csv"]
    active = {"kind": "tree", "x": 0.5, "depth": 3, "seed": 4}
    assert fill(words, active) == [word.format(**active) for word in words]


@pytest.mark.parametrize(
    "words",
    [["{depth}"], ["--", "{depth}"], ["--pair", "{x}", "{depth}"], ["--pair", "{depth}", "{x}"],
     ["--pair={x},{depth}"], ["--set", "depth={depth}"], ["-c", "run --depth {depth}"],
     ["-c", "print({depth})"], ["--x=1", "{depth}"], ["out/{depth}.txt"]],
)  # fmt: skip
def test_a_placeholder_that_cannot_be_dropped_is_refused(fill, words):
    with pytest.raises(InputError, match=r"'depth' is conditional.*\{params\}"):
        fill(words, {})


def test_params_has_the_active_parameters_as_json(fill):
    params = {"kind": "linear", "x": 0.1}
    assert json.loads(*fill(["{params}"], params)) == params


def test_a_named_choice_is_passed_by_value_if_a_command_can_take_it(fill):
    choices = {"a": "text", "b": 2, "c": (64, 32), "d": [1.5], "e": Path("p"), "f": {"w": 8}}
    space = {"c": Categorical.named({**choices, "g": min, "h": (min, 1), "i": None})}
    words = [fill(["{c}"], {"c": name}, space)[0] for name in "abcdefghi"]
    assert words == ["text", "2", "64,32", "1.5", "p", "f", "g", "h", "i"]
    assert fill(["{c}"], {"c": (8, True)}, {"c": Categorical([(8, True)])}) == ["8,true"]


@pytest.mark.parametrize("x", [-4e-05, -1.2345678901234567e-7, -5e-324, -1e300, -1e16, 1e-05, -0.0])
def test_argparse_reads_every_number_exactly(fill, x):
    parser = argparse.ArgumentParser()
    parser.add_argument("--x", type=float)
    assert parser.parse_args(fill(["--x", "{x}"], {"x": x})).x == x
    assert parser.parse_args(fill(["--x", "{x:.2e}"], {"x": x})).x == float(f"{x:.2e}")


def test_a_format_must_suit_every_choice(fill):
    with pytest.raises(InputError, match=r"\{c:.2f\} cannot format 'auto'"):
        fill(["{c:.2f}"], {}, {"c": Categorical([0.5, "auto"])})
