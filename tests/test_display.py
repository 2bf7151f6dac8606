"""Every solver's result is a short summary, in `repr`, in IPython and in a notebook."""

import dataclasses
import html
import re

import numpy as np
import pytest
import scipy.sparse as sp
from IPython.core.formatters import DisplayFormatter

from dask_opt import abbreviate, shorten
from dask_opt.bayes import optimistic_ei
from dask_opt.conic import NonnegativeCone, project_psd, solve_conic
from dask_opt.quadratic import solve_norm_qp, solve_trs, sparse_pca
from dask_opt.scaling import balance, nearest_doubly_stochastic, spectral_clustering
from dask_opt.workflows import JobRecord, JobsResult

N = 30
POINTS = np.random.default_rng(0).normal(size=(N, N))
EYE, ONES, POSITIVE = np.eye(N), np.ones(N), 1 + abs(POINTS + POINTS.T)
SOLVES = {
    "conic": lambda: solve_conic(EYE, ONES, -EYE, ONES, [NonnegativeCone(N)]),
    "projection": lambda: project_psd(POINTS + POINTS.T),
    "nearest": lambda: nearest_doubly_stochastic(POSITIVE),
    "balance": lambda: balance(POSITIVE),
    "spectral": lambda: spectral_clustering(POINTS[:, :2], 2, sigma=1.0),
    "trust region": lambda: solve_trs(POINTS + POINTS.T, ONES, 1.0),
    "qp": lambda: solve_norm_qp(EYE, ONES, EYE, ONES, r_max=1.0),
    "sparse pca": lambda: sparse_pca(POINTS, 2, nonzeros=3),
    "oei": lambda: optimistic_ei(ONES[:8], EYE[:8, :8], 0.0),
}


def displayed(value):
    """The text and the HTML that IPython makes of `value`."""
    data, _ = DisplayFormatter().format(value)
    return data["text/plain"], data["text/html"]


def words_of(markup):
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


@pytest.mark.parametrize("solver", SOLVES)
def test_a_result_names_every_field_and_writes_out_no_large_array(solver):
    result = SOLVES[solver]()
    text, markup = displayed(result)
    names = [f.name for f in dataclasses.fields(result) if f.name[0] != "_" and f.name != "message"]
    assert len(names) < len(text.splitlines()) <= len(names) + 2
    for shown in (text, words_of(markup), repr(result)):
        assert shown.startswith(type(result).__name__) and len(shown) < 900
        assert all(name in shown for name in names) and "<array " in shown
    if hasattr(result, "status"):
        assert text.splitlines()[1].split() == ["status", result.status]


def test_many_jobs_show_a_tally_and_those_that_need_a_look():
    fields = {"status": "optimal", "objective": 1 / 3, "weights": list(range(5000))}
    good = [JobRecord(name=f"{n}.mtx", state="done", fields=fields) for n in range(500)]
    bad = JobRecord(name="<b>$a$", state="failed", error="it\x1b broke", details="frame\n" * 99)
    text, markup = displayed(JobsResult(records=(*good, bad), out="runs/scale"))
    assert len(text.splitlines()) == 14 and "500 optimal, 1 failed" in text
    assert "0.mtx: optimal, objective 0.3333333" in text
    assert r"<b>$a$: failed, it\x1b broke" in words_of(markup)
    assert "<b>" not in markup and "$a$" not in markup
    assert "[0, 1, 2, 3, 4, 5, ... 4994 more]" in displayed(good[0])[0]
    assert "frame" not in repr(bad)


def test_small_values_are_written_out_and_large_ones_described():
    assert abbreviate(np.array([0.5, 2])) == "[0.5, 2]"
    assert abbreviate({"a": (np.int64(1),)}) == "{'a': (1,)}"
    assert abbreviate(np.zeros((0, 3), dtype=int)) == "<array 0 x 3, int64>"
    assert abbreviate(sp.eye_array(9, format="csr")) == "<sparse 9 x 9, 9 entries>"
    assert shorten("a" * 50 + "z" * 50, 7) == "aaa…zzz"
