import sys
import tomllib
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest

from dask_opt import InputError, MissingExtraError
from dask_opt.workflows.ppo import mean_return, objective, train

gymnasium = pytest.importorskip("gymnasium")
spaces = gymnasium.spaces

SMALL = {"rollout": 128, "minibatch": 32, "epochs": 4, "hidden": [8], "seed": 0}
EXAMPLES = sorted(
    (path for path in (files("dask_opt.workflows") / "examples").iterdir() if "ppo-" in path.name),
    key=str,
)


class Guess(gymnasium.Env):
    """Pays for closeness to a secret action, in episodes of `length` steps."""

    observation_space = spaces.Dict(place=spaces.Box(0, 1, (1, 2)), colour=spaces.Discrete(2))
    closed = False

    def __init__(self, action_space=None, secret=1, length=1):
        self.action_space = action_space or spaces.Discrete(2)
        self.secret, self.length = secret, length
        self.rewards = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def observe(self):
        return {"place": self.np_random.random((1, 2), np.float32), "colour": 1}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.rewards.append(-float(np.abs(np.subtract(action, self.secret)).sum()))
        return self.observe(), self.rewards[-1], len(self.rewards) % self.length == 0, False, {}

    def close(self):
        self.closed = True


class Fork(gymnasium.Env):
    """Action 0 takes 1 and terminates. Action 1 takes 0.5 and stays, until the time runs out."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, time_runs_out):
        self.time_runs_out = time_runs_out

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        truncated = action == 1 and self.time_runs_out
        return 0, 0.5 if action else 1.0, not truncated, truncated, {}


def test_it_learns_to_balance_the_pole():
    training = train("CartPole-v1", steps=20_480, seed=0)
    assert training.episode_returns[:20].mean() < 40
    assert training.recent_return > 150


@pytest.mark.parametrize(
    ("space", "secret"),
    [
        (spaces.Box(-1, 1, (2, 1)), [[0.4], [-0.4]]),
        (spaces.Box(-3, 3, (2,), np.int64), [1, -1]),
        (spaces.Discrete(3, start=-1), -1),
        (spaces.MultiDiscrete([2, 3], start=[5, 0]), [6, 2]),
        (spaces.MultiBinary(3), [1, 0, 1]),
    ],
    ids=str,
)
def test_it_finds_the_best_action_of_each_kind_of_space(space, secret):
    environment = Guess(space, secret)
    training = train(environment, steps=2560, learning_rate=0.01, **SMALL)
    assert training.policy(environment.observe()) == pytest.approx(np.array(secret), abs=0.25)


@pytest.mark.parametrize(("time_runs_out", "best"), [(True, 1), (False, 0)])
def test_it_values_what_lies_beyond_a_time_limit_but_not_beyond_an_end(time_runs_out, best):
    training = train(Fork(time_runs_out), steps=3840, learning_rate=0.01, **SMALL)
    assert training.policy(0) == best


def test_a_callback_stops_the_training_by_returning_true():
    assert train(Guess(), steps=500, callback=lambda now: now.steps == 256, **SMALL).steps == 256
    assert train(Guess(), steps=200, callback=lambda now: now.steps, **SMALL).steps == 256


def test_episodes_that_span_rollouts_are_summed_whole():
    environment, seen = Guess(length=150), []
    training = train(environment, steps=500, callback=seen.append, **SMALL)
    assert [snapshot.steps for snapshot in seen] == [128, 256, 384, 512]
    assert np.isnan(seen[0].mean_return)
    assert training.episode_ends.tolist() == [150, 300, 450]
    expected = np.reshape(environment.rewards[:450], (3, 150)).sum(axis=1)
    assert training.episode_returns == pytest.approx(expected)


def test_a_seed_repeats_a_training_and_another_does_not():
    first, again, other = (
        train("CartPole-v1", steps=512, **{**SMALL, "seed": seed}).episode_returns.tolist()
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_only_an_environment_that_it_made_is_closed_even_after_an_error():
    given, made = Guess(), Guess()
    train(given, steps=1, **SMALL)
    with pytest.raises(ZeroDivisionError):
        train(lambda: made, steps=1, callback=lambda _: 1 / 0, **SMALL)
    assert (given.closed, made.closed) == (False, True)


def test_the_objective_is_minus_the_mean_return_of_all_episodes():
    params = {"one_minus_discount": 0.25, "one_minus_gae_lambda": 0.5}
    training = train("CartPole-v1", steps=512, discount=0.75, gae_lambda=0.5, **SMALL)
    assert objective(params, env="CartPole-v1", steps=512, **SMALL) == -training.mean_return


@pytest.mark.parametrize(
    ("params", "fixed", "message"),
    [
        ({"learning_rat": 1e-3}, {}, "did you mean 'learning_rate'"),
        ({"minibatch": 64.5}, {}, "minibatch must be a whole number"),
        ({"minibatch": 4096}, {}, "at most the rollout of 2048"),
        ({"clip": float("nan")}, {}, "clip must be a positive number"),
        ({"one_minus_discount": 2}, {}, "discount must be a number from 0 to 1"),
        ({"one_minus_discount": "0.1"}, {}, "one_minus_discount must be a number"),
        ({"one_minus_discount": 0.1}, {"discount": 0.9}, "discount is given twice"),
        ({}, {"hidden": 64}, "list of layer widths"),
        ({}, {"hidden": [60_000] * 2}, "the networks would hold"),
        ({}, {"rollout": 10**10}, "a rollout of 10,000,000,000 steps would hold"),
        ({}, {"env": "CartPol-v1"}, "cannot make the environment 'CartPol-v1'.*CartPole"),
        ({}, {"env": 3}, "must be a Gymnasium name"),
        ({}, {"env": Guess(spaces.Text(3))}, "actions are a Text space"),
        ({}, {"env": Guess(length=999), "steps": 1, **SMALL}, "no episode ended in 128 steps"),
        ({}, {"env": Guess(secret=np.nan), **SMALL}, "a reward that is not finite, at step 1$"),
    ],
)
def test_bad_input_is_refused_by_name(params, fixed, message):
    with pytest.raises(InputError, match=message):
        objective(params, **{"env": "CartPole-v1", **fixed})


def test_divergence_is_an_error_and_not_a_score():
    with pytest.raises(FloatingPointError, match="diverged by step 128"):
        train(Guess(spaces.Box(-1, 1, (1,))), learning_rate=1e30, **SMALL)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("gymnasium", "CartPole-v1", "rl"),
        ("pybullet_envs_gymnasium", "HopperBulletEnv-v0", "bullet"),
    ],
)
def test_a_missing_simulator_names_its_extra(monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"\.\[{extra}\]"):
        train(name)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_trains_at_both_corners_of_its_space(path):
    example = tomllib.loads(path.read_text())
    assert example["objective"]["function"] == "dask_opt.workflows.ppo:mean_return"
    assert example["objectives"] == {"mean_return": "maximize"}
    for module in example["objective"]["requires"]:
        pytest.importorskip(module)
    arguments = {**example["objective"]["args"], "steps": 1, "rollout": 1024, "epochs": 1}
    for corner in ("low", "high"):
        params = {name: bounds[corner] for name, bounds in example["space"].items()}
        assert np.isfinite(mean_return(params, **arguments))


@pytest.mark.parametrize(("function", "sign"), [(mean_return, 1), (objective, -1)])
def test_a_trial_reports_its_curve_up_to_its_result_and_trains_with_its_own_seed(
    monkeypatch, function, sign
):
    curve = []
    trial = SimpleNamespace(seed=7, report=lambda *point: curve.append(point))
    monkeypatch.setattr("dask_opt.workflows.ppo._objective.current_trial", lambda: trial)
    settings = {name: value for name, value in SMALL.items() if name != "seed"}
    value = function({}, env="CartPole-v1", steps=384, **settings)
    assert [step for step, _ in curve] == [128, 256, 384]
    assert (
        curve[-1][1]
        == value
        == sign * train("CartPole-v1", steps=384, seed=7, **settings).mean_return
    )
