"""What an objective returns becomes a number only if it is one."""

import array
import math
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from dask_opt.workflows.tuning.worker._metrics import MAX_METRICS, as_metrics
from dask_opt.workflows.tuning.worker._running_trial import TrialFailure


class Tensor:
    """Like PyTorch's, whose `dtype` is not NumPy's."""

    dtype = object()

    def item(self):
        return 0.5


NUMBERS = [0.5, np.float32(0.5), np.array([[0.5]]), Decimal("0.5"), Fraction(1, 2), Tensor()]
NUMBERS += [np.ma.array([0.5]), np.ma.array([0.5, 9], mask=[0, 1]).mean(), pd.Series([0.5])]
OTHERS = [np.ma.masked, np.ma.array([1.0], mask=True), np.ma.array(1.0, mask=True), None, pd.NA]
OTHERS += ["0.5", np.array("0.5"), np.array(["0.5"], object), pd.Series(["0.5"]), bytearray(b"5")]
OTHERS += [np.datetime64(5, "ns"), np.timedelta64(5, "ns"), pd.NaT, np.complex64(1j), 10**400]
OTHERS += [[0.5], np.ones(2), np.ones(0), array.array("b", b"5")]


@pytest.mark.parametrize("number", NUMBERS, ids=lambda each: type(each).__name__)
def test_a_number_of_any_library_is_taken(number):
    assert as_metrics(number) == {"value": 0.5}
    assert as_metrics({"loss": number}) == {"loss": 0.5}


@pytest.mark.parametrize("other", OTHERS, ids=lambda each: type(each).__name__)
def test_anything_else_fails_alone_and_is_left_out_among_metrics(other, warnings_of_trial):
    with pytest.raises(TrialFailure, match="which is not a number"):
        as_metrics(other)
    assert as_metrics({"loss": 1, "extra": other}) == {"loss": 1}
    (warning,) = warnings_of_trial
    assert "'extra' is" in warning


def test_metrics_come_from_a_series_or_a_named_tuple_too():
    expected = {"loss": 0.5, "size": 3}
    assert as_metrics(pd.Series({**expected, "note": "text"})) == expected
    assert as_metrics(namedtuple("Result", expected)(0.5, 3)) == expected
    assert as_metrics(pd.Series({"loss": 0.5})) == {"loss": 0.5, "value": 0.5}
    assert math.isnan(as_metrics({"loss": math.nan})["loss"])


def test_metrics_are_limited_in_count():
    assert len(as_metrics(dict.fromkeys(range(MAX_METRICS), 1))) == MAX_METRICS
    with pytest.raises(TrialFailure, match="1,001 metrics"):
        as_metrics(dict.fromkeys(range(MAX_METRICS + 1), 1))
