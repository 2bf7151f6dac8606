from itertools import permutations

from dask_opt.bayes import Goal, Real, Space
from dask_opt.storage.runs import Trial, TrialState, pareto_trials
from dask_opt.workflows.tuning._standing import Standing, judge


def standings(objectives, results, patience):
    """The finished trials, and their standing after each order in which they might end."""
    goal = Goal(Space({"x": Real(0, 1)}), dict.fromkeys(objectives, "minimize"), None)
    trials = []
    for number, values in enumerate(results):
        metrics = dict(zip(objectives, values, strict=True))
        fields = {"state": TrialState.COMPLETED, "params": {"x": 0.5}, "batch": 0}
        trials.append(judge(goal, Trial(number=number, metrics=metrics, **fields)))
    for order in permutations(trials):
        standing = Standing(goal, {}, patience)
        for trial in order:
            standing.add(trial)
        yield standing, pareto_trials(trials, goal.objectives)


def test_tied_trials_are_all_on_the_front_and_none_renews_the_patience():
    for standing, front in standings("ab", [(1, 2), (2, 1), (3, 3), (1, 2)], patience=2):
        assert len(front) == 3
        assert standing.describe() == "3 on the Pareto front"
        assert standing.reason_to_stop == "patience"


def test_of_tied_best_trials_the_first_is_the_best():
    for standing, _ in standings("a", [(2,), (1,), (1,)], patience=2):
        assert (standing.best_number, standing.describe()) == (1, "best 1")
        assert standing.reason_to_stop is None
