"""Trials out to a table, and in from ours and from other tuners'."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_opt import InputError
from dask_opt.bayes import Categorical, Goal, Integer, Ordinal, Real, Space
from dask_opt.storage import Study, Trial, TrialState
from dask_opt.storage.runs import read_trials_table
from dask_opt.storage.runs._trials_export import format_trials
from dask_opt.storage.text import ReadOptions

SPACE = {
    "rate": Real(1e-5, 1e-1, log=True),
    "depth": Integer(1, 12),
    "loss": Categorical(["l1", "l2", None]),
}
TWO = {"depth": Integer(1, 100), "rate": Real(0, 10)}
BOTH = {"error": "minimize", "size": "minimize"}


def read(path, space, *, objectives=None, constraints=None, **options):
    space = Space(space)
    return read_trials_table(path, space, Goal(space, objectives, constraints), **options)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return save


def study(space, trials, **goal):
    return Study(
        directory=Path(),
        name="",
        space=space,
        direction="minimize",
        seed=0,
        budget=1,
        trials=tuple(trials),
        **goal,
    )


def test_awkward_names_and_choices_survive_export_and_import_as_text(tmp_path):
    choices = ["=1+1", "-x", "a,b", 'q"', "é\n", "None", None, True, 2, -0.5, "#1"]
    space = {"value": Real(0, 1), "State": Integer(0, 99), "@c": Categorical(choices)}
    trials = [
        Trial(
            number=n,
            state=TrialState.COMPLETED,
            params={"value": 1 / (n + 3), "State": n, "@c": choice},
            value=-n / 7,
            metrics={"value": -n / 7},
        )
        for n, choice in enumerate(choices)
    ]
    text = format_trials(trials, space)
    assert text.startswith("trial,state,value,params_value,params_State,'@c,") and "'=1+1" in text
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    assert read(tmp_path / "t.csv", space).trials == trials


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("rate,depth,loss,value\n0.01,3,l2,0.5\n1e-05,12,,nan\n", "utf-8"),
        (
            "My trials\n\nValue;Rate;Depth;Loss\r\n0,5;0,01;3;L2\r\n;;;\r\n;1E-05;12;NA\r\n",
            "utf-16",
        ),
        (
            ",number,value,params_depth,params_loss,params_rate,state\n0,0,0.5,3.0,l2,0.01,COMPLETE\n"
            "1,1,0.7,2.0,l1,0.1,PRUNED\n2,2,,12.0,,9.999999999999999e-06,FAIL\n3,3,,,,,RUNNING\n",
            "utf-8-sig",
        ),
    ],
    ids=["plain", "spreadsheet", "optuna"],
)
def test_trials_are_imported_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    trials = read(tmp_path / "t.csv", SPACE).trials
    assert [(t.state, t.value, *t.params.values()) for t in trials] == [
        ("completed", 0.5, 0.01, 3, "l2"),
        ("failed", None, 1e-5, 12, None),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate,depth,loss,score\n0.01,3,l2,1", "no column is named 'value'; there are 'rate'"),
        ("rate,depth,loss,value\n", "no row is a finished trial"),
        ("rate,depth,loss,value\n0.01,3,l2,\n0.02,3,l2,", "no row is a finished trial"),
        ("rate,depth,loss,value\n0.5,3,l2,1", "line 2, column 'rate': 0.5 lies outside"),
        ("rate,depth,loss,value\n0.01,3.5,l2,1", "line 2, column 'depth': 3.5 is not a whole"),
        ("rate,depth,loss,value\n0.01,3,l3,1", "line 2, column 'loss': 'l3' is not one of"),
        ("rate,depth,loss,value\n0.01,3,l2,good", "line 2, column 'value': 'good' is not"),
        ("rate,depth,loss,value,state\n0.01,3,l2,1,odd", "line 2, column 'state': 'odd' is none"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(tmp_path / "t.csv", SPACE)


COMPLETED, FAILED = ({"depth": 3, "rate": 0.1}, 0.5), ({"depth": 4, "rate": 0.2}, None)
EXPORTS = {
    "R": ('"depth" "rate" "value"\n"1" 3 0.1 0.5\n"2" 4 0.2 NA\n', None),
    "R without quotes": ("depth\trate\tvalue\n1\t3\t0.1\t0.5\n2\t4\t0.2\tNA\n", None),
    "a last column without a name": ("depth,rate,value\n3,0.1,0.5,good\n4,0.2,,bad\n", None),
    "Optuna with a named metric": (
        ",number,value_rmse,params_depth,params_rate,state\n"
        "0,0,0.5,3.0,0.1,COMPLETE\n1,1,,,0.2,FAIL\n2,2,,4.0,0.2,FAIL\n",
        None,
    ),
    "Ray Tune": (
        ",loss,depth,done,trial_id,config/depth,config/rate\n0,0.5,77,False,a1,3,0.1\n1,,,,a2,4,0.2\n",
        "loss",
    ),
    "scikit-learn": (
        ",param_depth,param_rate,params,mean_test_score,rank_test_score\n"
        "0,3,0.1,\"{'depth': 3, 'rate': 0.1}\",-0.5,1\n1,4,0.2,\"{'depth': 4, 'rate': 0.2}\",,2\n",
        "-mean_test_score",
    ),
    "MLflow's search_runs": (
        "run_id,status,metrics.rmse,params.rate,params.depth,tags.note\n"
        "a,FINISHED,0.5,0.1,3,a;b\nb,FAILED,0.01,0.2,4,c;d\nc,KILLED,0.2,0.3,5,e;f\nd,FINISHED,0.5,,,g;h\n",
        None,
    ),
    "MLflow's page": (
        "Start Time,Run ID,Status,depth,rate,rmse\n2024-05-01 10:00:00,a,FINISHED,3,0.1,0.5\n"
        "2024-05-01 10:01:00,b,FAILED,4,0.2,0.01\n2024-05-01 10:02:00,c,RUNNING,5,0.1,\n",
        "rmse",
    ),
    "W&B's page": (
        '"Name","State","Notes","depth","rate","val/loss"\n"a-1","finished","-","3","0.1","0.5"\n'
        '"b-2","crashed","-","4","0.2","0.1"\n"c-3","killed","-","5","0.2",""\n',
        "val/loss",
    ),
    "W&B's API": (
        ",summary,config,name\n0,\"{'loss': 0.5, 'f1': nan}\",\"{'depth': 3, 'rate': 0.1}\",a\n"
        "1,{},\"{'depth': 4, 'rate': 0.2}\",b\n",
        "loss",
    ),
    "remarks as a status": ('depth,rate,value,status\n3,0.1,0.5,"1,5"\n4,0.2,,odd\n', None),
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_other_tools_tables_are_imported_unedited(saved, tool):
    text, column = EXPORTS[tool]
    trials = read(saved(text), TWO, value_columns=column and {"value": column}).trials
    assert [(t.params, t.value) for t in trials] == [COMPLETED, FAILED]


def test_the_line_on_reading_names_the_rows_and_columns_left_out(saved):
    assert read(saved(EXPORTS["MLflow's search_runs"][0]), TWO).reading == (
        "read 1 completed and 1 failed trials (comma-separated, a header, value from column "
        "'metrics.rmse', states from column 'status'); left out 1 row stopped early; "
        "1 row without parameters; columns 'run_id', 'tags.note'"
    )


@pytest.mark.parametrize("names", [None, ["size", "error"]])
def test_optunas_own_table_with_conditions_and_two_objectives(tmp_path, names):
    optuna = pytest.importorskip("optuna")

    def objective(trial):
        deep = trial.suggest_categorical("deep", [False, True])
        if trial.number == 2:
            raise ValueError
        return trial.number / 7, trial.suggest_int("depth", 1, 9) if deep else 0

    theirs = optuna.create_study(
        directions=["minimize"] * 2, sampler=optuna.samplers.RandomSampler(0)
    )
    if names:
        theirs.set_metric_names(names)
    theirs.optimize(objective, n_trials=8, catch=ValueError)
    theirs.trials_dataframe().to_csv(tmp_path / "t.csv")
    space = {"deep": Categorical([False, True]), "depth": Integer(1, 9, when={"deep": [True]})}
    trials = read(tmp_path / "t.csv", space, objectives=BOTH).trials
    assert [(t.params, t.metrics) for t in trials if t.value is not None] == [
        (t.params, dict(zip(names or BOTH, t.values, strict=True)))
        for t in theirs.trials
        if t.values
    ]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_scikit_learns_own_results(tmp_path, suffix):
    from sklearn.model_selection import GridSearchCV
    from sklearn.tree import DecisionTreeClassifier

    grid = {"max_depth": [None, 2], "criterion": ["gini", "entropy"]}
    X = np.random.default_rng(0).random((20, 2))
    results = GridSearchCV(DecisionTreeClassifier(), grid, cv=2).fit(X, X[:, 0] > 0.5).cv_results_
    frame, path = pd.DataFrame(results), tmp_path / f"t.{suffix}"
    frame.to_csv(path) if suffix == "csv" else frame.to_excel(path)
    space = {name: Categorical(choices) for name, choices in grid.items()}
    trials = read(path, space, objectives={"value": "maximize"}).trials
    assert [t.params for t in trials] == results["params"]
    assert [t.value for t in trials] == pytest.approx(results["mean_test_score"])
    with pytest.raises(InputError, match=r"--value-column.*-mean_test_score for its negative"):
        read(path, space)


def test_a_header_that_is_one_cell_short_is_settled_by_an_option(saved):
    path = saved("depth rate value\n7 3 0.1 0.5\n2 4 0.2 0.25\n")
    with pytest.raises(InputError, match=r"one cell short.*--row-names"):
        read(path, TWO)
    for row_names, depth in [(True, 3), (False, 7)]:
        assert (
            read(path, TWO, options=ReadOptions(row_names=row_names)).trials[0].params["depth"]
            == depth
        )


def test_one_column_never_serves_two_parameters(saved):
    space = {"c": Real(0, 5), "C": Real(0, 5)}
    assert read(saved("C,c,value\n1,2,0\n"), space).trials[0].params == {"c": 2, "C": 1}
    with pytest.raises(InputError, match="no column is named 'c'"):
        read(saved("C,value\n1,0.5\n"), space)


def test_choices_are_neither_comments_nor_decimals(saved):
    space = {"# k": Categorical(["1,5", "# of x"]), "layers": Categorical([(8,), (8, 8)])}
    trials = read(
        saved("# k;layers;value\n1,5;[8, 8];0.5\n# a remark\n# of x;(8,);2\n"), space
    ).trials
    assert [(*t.params.values(), t.value) for t in trials] == [
        ("1,5", (8, 8), 0.5),
        ("# of x", (8,), 2),
    ]


def test_every_objective_and_constrained_metric_is_needed(saved):
    path, goal = (
        saved("depth,rate,error,size,mb\n3,0.1,1,2,3\n4,0.2,1,2,\n"),
        {"objectives": BOTH, "constraints": ["memory < 9"]},
    )
    with pytest.raises(InputError, match=r"no column is named 'memory'.*memory=COLUMN"):
        read(path, TWO, **goal)
    trials = read(path, TWO, value_columns={"memory": "mb"}, **goal).trials
    assert trials[0].metrics == {"error": 1, "size": 2, "memory": 3} and trials[1].state == "failed"


def test_metrics_and_feasibility_have_columns_and_inactive_parameters_are_blank():
    space = {"deep": Categorical([False, True]), "depth": Integer(1, 9, when={"deep": [True]})}
    metrics = {"error": 0.5, "size": 3.0, "depth": 7.0}
    trials = [
        Trial(
            number=0,
            state=TrialState.COMPLETED,
            params={"deep": False},
            value=0.5,
            metrics=metrics,
            feasible=False,
        ),
        Trial(number=1, state=TrialState.FAILED, params={"deep": True, "depth": 2}),
    ]
    table = study(space, trials, objectives=BOTH)
    assert table.to_csv().splitlines() == [
        "trial,state,value,error,size,metrics_depth,feasible,deep,depth,seconds,started,worker,reason",
        "0,completed,0.5,0.5,3.0,7.0,False,False,,,,,",
        "1,failed,,,,,,True,2,,,,",
    ]
    frame = table.to_dataframe()
    assert frame["size"].dtype == float and frame[frame["feasible"]].empty


TEXT = st.text("ab ,;|\t\"'#%=-`\n1.é", max_size=4)
WORDS = ["value", "State", "status", "feasible", "x", "X", "params_x", "params_value", "metrics_x"]
NAMES = st.sampled_from(WORDS) | TEXT.map(lambda text: f"{text}z".lstrip())
SCALARS = TEXT | st.sampled_from([None, True, 1, "1", "True", "None", 0.5, "nan", "1,5", "# a"])
CHOICES = st.lists(
    SCALARS | st.tuples(SCALARS), min_size=1, max_size=4, unique_by=lambda c: (c is True, c)
)
PARAMETERS = st.sampled_from(
    [Real(-5, 5), Real(0, 1, step=0.05), Integer(1, 5000), Ordinal([1.25, 8])]
) | CHOICES.map(Categorical)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    st.data(),
    st.dictionaries(NAMES, PARAMETERS, min_size=1, max_size=4),
    st.lists(NAMES.filter(str.isprintable), min_size=1, max_size=3, unique=True),
)
def test_whatever_a_study_writes_is_read_back(tmp_path_factory, data, parameters, metrics):
    parameters |= {"on": Categorical([0, 1]), "inner": Categorical([None, "a"], when={"on": [1]})}
    space, objectives = (
        Space(parameters),
        dict.fromkeys(metrics[: data.draw(st.integers(1, 2))], "minimize"),
    )
    trials = []
    for number, row in enumerate(
        space.sample(4, np.random.default_rng(data.draw(st.integers(0, 99))))
    ):
        ending = {"state": TrialState.FAILED, "reason": data.draw(TEXT)}
        if data.draw(st.booleans()):
            results = {name: data.draw(NUMBERS) for name in metrics}
            ending = {
                "state": TrialState.COMPLETED,
                "metrics": results,
                "value": results[metrics[0]],
            }
        trials.append(Trial(number=number, params=space.decode(row), **ending))
    path = tmp_path_factory.getbasetemp() / "study.csv"
    path.write_text(study(parameters, trials, objectives=objectives).to_csv(), encoding="utf-8")

    def essence(trials):
        return [(t.state, repr(t.params), t.value, t.metrics) for t in trials]

    assert essence(read(path, parameters, objectives=objectives).trials) == essence(trials)
