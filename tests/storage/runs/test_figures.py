"""A study's figures and its summary, checked by what they hold."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from IPython.lib.pretty import pretty
from matplotlib.figure import Figure
from matplotlib.text import Text

from dask_opt import InputError
from dask_opt.bayes import Categorical, Real
from dask_opt.storage import Study, Trial, TrialState, read_study
from tests.workflows.dashboard.runs import write_metrics_study, write_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: Matplotlib fails on this if it takes it for a formula.
ODD = r"$\no_{$ <b>"
PLOTS = ["plot_history", "plot_importances", "plot_slices", "plot_curves", "plot_pareto"]


def study_of(trials, **fields):
    fields = {"space": {"x": Real(0, 1)}, "direction": "maximize", **fields}
    trials = tuple(replace(trial, number=number) for number, trial in enumerate(trials))
    return Study(directory=Path("run"), name=ODD, seed=0, budget=9, trials=trials, **fields)


def trial(value=None, state="completed", *, feasible=True, curve=(), params=None, **others):
    done = state == "completed"
    outcome = {"metrics": {"value": value, **others}, "feasible": feasible} if done else {}
    fields = {"params": params or {"x": 0.5}, "value": value, "curve": curve, **outcome}
    return Trial(number=0, state=TrialState(state), **fields)


def lines(figure):
    return {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}


def texts(figure):
    """Every text of `figure`, once it has been drawn."""
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_best_so_far_rises_when_maximising_and_passes_over_the_infeasible():
    ends = [trial(2), trial(9, feasible=False), trial(state="failed"), trial(1), trial(3)]
    study = study_of([*ends, trial(8, "stopped"), trial(state="running")], constraints=("x <= 1",))
    drawn = lines(study.plot_history())
    assert drawn["best so far"] == [[0, 2], [3, 2], [4, 3], [6, 3]]
    assert drawn["feasible"] == [[0, 2], [3, 1], [4, 3]] and drawn["infeasible"] == [[1, 9]]
    assert [drawn[state][0][0] for state in ("failed", "stopped")] == [2, 5]


def test_another_metric_has_no_best_and_may_be_missing():
    study = study_of([trial(1, f1=0.5), trial(2), trial(3, f1=np.inf), trial(4, f1=0.25)])
    assert lines(study.plot_history(metric="f1")) == {"completed": [[0, 0.5], [3, 0.25]]}
    assert lines(study.plot_pareto())["best"] == [[4, 0.25]]


def test_losses_over_many_decades_get_a_log_scale_if_all_are_positive():
    def scale(*values):
        study = study_of(map(trial, values), direction="minimize")
        return study.plot_history().axes[0].get_yscale()

    assert [scale(1e-4, 1), scale(0, 1), scale(0.5, 1)] == ["log", "linear", "linear"]


def test_the_front_is_a_staircase_through_the_feasible_trials_that_none_beats():
    trials = [trial(v, cost=c) for v, c in [(1, 1), (3, 5), (2, 2), (1.5, 4)]]
    objectives = {"value": "maximize", "cost": "minimize"}
    study = study_of([*trials, trial(9, cost=0, feasible=False)], objectives=objectives)
    figure = study.plot_pareto()
    assert lines(figure)["Pareto front"] == [[3, 5], [2, 2], [1, 1]]
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[3, 5], [2, 2], [1, 1]]
    assert lines(study.plot_pareto(y="value"))["infeasible"] == [[0, 9]]
    assert "pareto[2]" in pretty(study) and "5 completed (1 of them infeasible)" in pretty(study)


def test_curves_are_told_apart_by_how_their_trials_ended():
    trials = [
        trial(1, curve=((1, 0.5), (2, 1))),
        trial(2, curve=((1, 1), (2, 2))),
        trial(0, "stopped", curve=((1, 0.1),)),
        trial(state="failed", curve=((1, 0.3), (2, np.nan))),
    ]
    ends = {"completed": [[2, 1]], "best": [[2, 2]], "stopped": [[1, 0.1]], "failed": [[1, 0.3]]}
    figure = study_of(trials).plot_curves()
    assert lines(figure) == ends
    assert figure.axes[0].collections[-1].get_segments()[0].tolist() == [[1, 1], [2, 2]]


def test_the_model_finds_the_parameter_that_matters_and_its_best_value(tmp_path):
    write_study(tmp_path, 40, odd_name=ODD)
    study = read_study(tmp_path)
    bars, slices = study.plot_importances(), study.plot_slices()
    assert bars.axes[0].get_yticklabels()[0].get_text() == "rate"
    assert bars.axes[0].patches[0].get_width() > 0.8
    rates, losses = slices.axes[0].lines[0].get_data()
    assert 1e-3 < rates[np.argmin(losses)] < 1e-2 and slices.axes[0].get_xscale() == "log"
    assert ODD in texts(bars) and texts(slices).count(ODD) >= 2


def test_each_objective_has_its_model_and_a_conditional_parameter_its_condition(tmp_path):
    write_metrics_study(tmp_path, {"error": "minimize", "size": "maximize"}, [], odd_name=ODD)
    study = read_study(tmp_path)
    first = study.plot_importances(objective="size").axes[0].get_yticklabels()[0]
    assert first.get_text() == "batch"
    norm, batch = study.plot_slices(parameters=["norm", "batch"], objective="size").axes
    assert norm.get_xlabel() == "norm\nwhen layers is (64, 64)"
    assert np.argmax(batch.lines[0].get_ydata()) == 2
    assert ODD in texts(study.plot_history(metric=ODD)) and ODD in texts(study.plot_pareto(y=ODD))


def test_a_parameter_that_was_never_active_has_no_slice():
    space = {"kind": Categorical(["a", "b"]), "x": Real(0, 1)}
    space["y"] = Real(0, 1, when={"kind": ["b"]})
    trials = [trial(x, params={"kind": "a", "x": x}) for x in (0.1, 0.5, 0.9)]
    study = study_of(trials, space=space)
    assert [ax.get_xlabel() for ax in study.plot_slices().axes] == ["kind", "x"]
    assert "never active" in texts(study.plot_slices(parameters="y"))


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("trials", [[], [trial(state="failed"), trial(state="pending")]])
def test_a_study_without_results_says_so(plot, trials):
    shown = [text.get_text() for text in getattr(study_of(trials), plot)().axes[0].texts]
    assert len(shown) == 1 and shown[0].startswith(("No trial has", "This appears once"))


def test_it_draws_on_the_users_axes():
    figure = Figure()
    ax = figure.subfigures(1, 2)[1].add_subplot()
    assert study_of([trial(1)]).plot_history(ax=ax) is figure and ax.lines


def test_a_wrong_name_is_refused_with_the_right_ones():
    study = study_of([trial(1)])
    for plot, keywords, message in [
        (study.plot_history, {"metric": "loss"}, "metric: .* no 'loss'. Choose from 'value'"),
        (study.plot_importances, {"objective": "x"}, "objective: .* no 'x'"),
        (study.plot_slices, {"parameters": ["y"]}, "parameters: .* Choose from 'x'"),
        (study.plot_curves, {"ax": Figure()}, "one Matplotlib Axes, not Figure"),
        (study.plot_pareto, {}, "needs two metrics"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(**keywords)


def test_the_summary_of_a_large_study_is_a_few_lines_of_text():
    params = {f"p{n}": 0.5 for n in range(100)}
    study = study_of([trial(value, params=params) for value in range(2000)])
    assert len(pretty(study)) < 600 and "trial 1999: value=1999" in pretty(study)
    assert "&lt;b&gt;" in study._repr_html_() and "<b>" not in study._repr_html_()
    assert "none yet" in pretty(study_of([]))
    assert "nothing is feasible" in pretty(study_of([trial(1, feasible=False)]))
