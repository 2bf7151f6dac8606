import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.datasets import load_iris
from sklearn.model_selection import KFold
from sklearn.svm import SVC

from dask_opt import InputError
from dask_opt.storage import read_study
from dask_opt.workflows import save_report
from dask_opt.workflows.sklearn import DaskOptSearchCV
from dask_opt.workflows.sklearn._fingerprint import fingerprint
from tests.workflows.sklearn.models import Bowl, X, y

SPACE = {"a": stats.norm(), "b": [SVC(), {"x": 1}]}


@pytest.fixture
def fits(monkeypatch):
    """A list of Bowl's fits. The one with the number `interrupt_at` is interrupted."""

    class Fits(list):
        interrupt_at = None

    def fit(self, X, y, **params):
        if len(fits) == fits.interrupt_at:
            raise KeyboardInterrupt
        fits.append(self.a)
        return self

    fits = Fits()
    monkeypatch.setattr(Bowl, "fit", fit)
    return fits


def test_an_interrupted_search_resumes_as_if_unbroken(tmp_path, fits):
    options = {"n_iter": 12, "cv": 2, "refit": False, "return_train_score": True}
    unbroken = DaskOptSearchCV(Bowl(), SPACE, **options).fit(X, y).cv_results_
    search = DaskOptSearchCV(Bowl(), SPACE, out=tmp_path, **options)
    fits.interrupt_at = 24 + 15
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, y)
    assert (read_study(tmp_path).completed, read_study(tmp_path).ended) == (7, None)
    fits.interrupt_at, fits[:] = None, []
    resumed = search.set_params(random_state=None).fit(X, y).cv_results_
    assert len(fits) == 10
    for key in (key for key in unbroken if not key.endswith("_time")):
        np.testing.assert_array_equal(resumed[key], unbroken[key])
    for n_iter, total in (12, 10), (5, 10), (13, 12):
        params = search.set_params(n_iter=n_iter).fit(X, y).cv_results_["params"]
        assert (len(params), len(fits), params[:5]) == (n_iter, total, unbroken["params"][:5])


@pytest.mark.parametrize(
    ("change", "fit", "message"),
    [
        ({}, {"X": X + 1}, "with other data"),
        ({}, {"y": 1 - y}, "with other data"),
        ({}, {"extra": y}, "with other fit parameters"),
        ({"cv": KFold(3, shuffle=True, random_state=0)}, {}, "with other folds"),
        ({"estimator__c": 1}, {}, "with another estimator"),
        ({"scoring": lambda e, X, y: 0}, {}, "with another scoring"),
        ({"return_train_score": True}, {}, "return_train_score"),
        ({"space": SPACE | {"a": stats.norm(1)}}, {}, "with another space"),
        ({"space": SPACE | {"b": [SVC(), {"x": 2}]}}, {}, "with another space"),
    ],
)
def test_a_study_of_something_else_is_refused_by_name(tmp_path, change, fit, message):
    search = DaskOptSearchCV(Bowl(), SPACE, n_iter=2, out=tmp_path).fit(X, y)
    before = read_study(tmp_path)
    with pytest.raises(InputError, match=message):
        search.set_params(**change).fit(**{"X": X, "y": y} | fit)
    assert read_study(tmp_path) == before


def test_a_study_in_which_nothing_worked_starts_afresh(tmp_path):
    data = load_iris(return_X_y=True)
    search = DaskOptSearchCV(SVC(tol=-1), {"C": [1, 2]}, n_iter=2, out=tmp_path)
    with pytest.raises(ValueError, match="All the 6 fits failed"):
        search.fit(*data)
    assert search.set_params(estimator__tol=0.1).fit(*data).best_score_ > 0.9


@pytest.mark.filterwarnings("ignore")
def test_the_commands_read_the_study(tmp_path, cli):
    space = [{"C": [-1]}, {"C": stats.expon(), "class_weight": [None, {0: 2}]}]
    options = {"scoring": ["accuracy", "f1_macro"], "refit": "f1_macro", "error_score": 0}
    search = DaskOptSearchCV(SVC(), space, n_iter=6, out=tmp_path, **options)
    search.fit(*load_iris(return_X_y=True))
    study = read_study(tmp_path)
    assert (study.completed, study.failed, study.ended) == (5, 1, "budget")
    assert study.best.number == study.recommended.trial == search.best_index_
    assert study.best.value == pytest.approx(search.best_score_)
    assert study.best.metrics["C"] == search.best_params_["C"]
    shown = cli("show", tmp_path)
    assert shown.status == 0
    assert "mean_test_f1_macro" in shown.out and "The 'C' parameter of SVC" in shown.out
    report = save_report(tmp_path, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "mean_test_accuracy" in report


def test_equal_data_has_one_fingerprint_however_it_is_laid_out():
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4], "c": ["x", None]})
    pieced = frame[["a"]].assign(b=frame["b"], c=frame["c"])
    alike = [
        (X, np.asfortranarray(X)),
        (sparse.csr_matrix(X), sparse.csc_array(X)),
        (frame, pieced),
        (SVC(), SVC(verbose=True)),
    ]
    assert all(fingerprint(first) == fingerprint(second) for first, second in alike)
    others = [X.T, X.ravel(), frame.rename(columns={"a": "z"}), frame.fillna("y"), SVC(C=2)]
    others += [sparse.csr_matrix(X + 1), lambda: 0, lambda: 1, ["ab", "c"], ["a", "bc"], 1, 1.0]
    values = [first for first, _ in alike] + others
    assert len(set(map(fingerprint, values))) == len(values)


SCRIPT = """
import numpy as np, pandas as pd
from scipy import stats
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectKBest, chi2
from sklearn.metrics import fbeta_score, make_scorer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from dask_opt.workflows.sklearn import DaskOptSearchCV

columns = make_column_transformer(
    (TfidfVectorizer(stop_words=list("abc")), "text"),
    (FunctionTransformer(np.log1p), make_column_selector(dtype_include="number")),
    (FunctionTransformer(lambda x: x.isin({"p", "q", "r"})), ["kind"]),
)
model = make_pipeline(columns, SelectKBest(chi2, k=2), SVC(random_state=np.random.RandomState(0)))
X = pd.DataFrame({"text": ["red fox", "old dog"] * 6, "n": range(12), "kind": [*"pqs"] * 4})
space = {"svc__C": stats.expon(), "svc__kernel": ["rbf", lambda a, b: a @ b.T]}
scorer = make_scorer(fbeta_score, beta=2)
search = DaskOptSearchCV(model, space, n_iter=2, scoring=scorer, out="study", verbose=1)
search.fit(X.astype({"kind": "category"}), [0, 1] * 6)
"""


def test_another_process_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, capture_output=True)
    for _ in range(2):
        exec(SCRIPT, {"__name__": "__main__"})
        assert "totalling 0 fits" in capsys.readouterr().out
