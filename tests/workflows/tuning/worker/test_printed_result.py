"""A command's result is read as it was meant, or not at all."""

import json
import math

import pytest

from dask_opt.workflows.tuning.worker._metrics import as_metrics
from dask_opt.workflows.tuning.worker._printed_result import (
    LastResult,
    PatternResult,
    check_pattern,
    plain_text,
    read_report,
)
from dask_opt.workflows.tuning.worker._running_trial import TrialFailure


def read(text, pattern=None):
    reader = PatternResult(pattern) if pattern else LastResult()
    for line in text.encode().splitlines():
        reader.feed(plain_text(line))
    return as_metrics(reader.result())


READABLE = ["  -1.2000000D-01", "-1.2d-1", "-.12Q+00", "\x1b[1;32m-0.12\x1b[0m", "\ufeff-0.12"]
READABLE += ["\u22120.12", "[1] -0.12", "[-0.12]", "np.float64(-0.12)", "\x1b[2K-0.12\x1b(B\x1b[m"]
READABLE += ["tensor(-0.1200, device='cuda:0')", "tf.Tensor(-0.12, shape=(), dtype=float32)"]
UNREADABLE = ["NA", "[1] NA", "<NA>", "N/A", "None", "null", "missing", "--", "********", "NaN"]
UNREADABLE += ["-nan(ind)", "1.#INF", "0,12", "1,234.5", "12%", "1_2", "0.1 0.2", "(0.1, 0.2)"]
UNREADABLE += ["0.12f", "0x1p-3", "1/8", "0.12 ± 0.01", '"0.12"', "[1] 0.1 0.2", "[]", "1e999"]
UNREADABLE += ["loss: 0.12", "Final val_loss = nan", '{"loss": 0.1', '{\n  "a": [\n    1', "1.2e"]
UNREADABLE += ["{'loss': nan}", "tensor(nan)", "False"]


@pytest.mark.parametrize("line", READABLE)
def test_a_number_is_read_as_programs_print_it(line, warnings_of_trial):
    assert read(f"100\nsolving\n{line}\n\n") == {"value": -0.12}
    assert not warnings_of_trial


def test_fortran_leaves_the_letter_out_of_a_long_exponent():
    assert read("100\n 0.1200000-101") == {"value": 0.12e-101}


@pytest.mark.parametrize("line", UNREADABLE)
def test_a_result_that_cannot_be_read_does_not_give_way_to_an_earlier_number(line):
    with pytest.raises(TrialFailure):
        read(f"100\n{line}\ndone")
    assert read(f"{line}\n7") == {"value": 7}


@pytest.mark.parametrize(
    "line", ["done in 3 s", "diverged", "time: 3.5", "loss: 0.12", "=" * 9, '{"log": "bye"}']
)
def test_a_number_that_text_follows_is_taken_with_a_warning(line, warnings_of_trial):
    assert read(f"0.123\n{line}") == {"value": 0.123}
    (warning,) = warnings_of_trial
    assert line in warning


@pytest.mark.parametrize("spell", [json.dumps, repr, lambda each: json.dumps(each, indent=2)])
def test_metrics_are_the_last_object(spell):
    metrics = {"loss": 0.5, "folds": [{"a": 1}, 2], "name": "x", "size": 3}
    assert read(f'7\n{{"loss": 9, "old": 1}}\n{spell(metrics)}') == {"loss": 0.5, "size": 3}
    assert read(f'{{"loss": 9}}\n{spell({"loss": None})}') == {}


def test_a_pattern_takes_each_group_from_its_last_match():
    log = "loss: 9, acc: 0.1\n100\nloss: 5 loss: \x1b[1m1.2D-01\x1b[0m.\n7"
    assert read(log, r"loss: (\S+)") == {"value": 0.12}
    assert read(log, r"loss: (?P<loss>\S+)|acc: (?P<acc>\S+)") == {"loss": 0.12, "acc": 0.1}


@pytest.mark.parametrize("last", ["nan", "NA", "1.2e-05", "-0.5", "0,5"])
@pytest.mark.parametrize("pattern", [r"loss: ([\d.]+)", r"loss:.*?(\d+\.\d+)"])
def test_a_pattern_that_misses_or_cuts_the_last_number_fails(last, pattern):
    with pytest.raises(TrialFailure, match="finds no whole number"):
        read(f"loss: 9.5\nloss: {last}", pattern)


@pytest.mark.parametrize("pattern", ["loss", "(a)(b)", "(", 5])
def test_a_pattern_must_mark_its_numbers(pattern):
    with pytest.raises(ValueError, match="the pattern"):
        check_pattern(pattern)


def test_reports_are_read_like_results():
    assert read_report(" report 2 1.5D-01") == (2, 0.15)
    assert math.isnan(read_report("report 2 NA")[1])
    assert read_report("report is ready") is None
