import numpy as np
import pytest
from scipy import special, stats

from dask_opt.workflows.ppo._network import NetworkShapes, Standardizer, forward
from dask_opt.workflows.ppo._rollout import Rollout, estimate_advantages

LAYOUTS = [NetworkShapes(3, (4, 4), 2), NetworkShapes(3, (4,), 5, choices=(2, 3))]


def rollout_of(rewards, terminated, ended):
    return Rollout(None, None, None, *map(np.array, (rewards, terminated, ended)))


def test_a_truncated_episode_keeps_its_future_and_a_terminated_one_does_not():
    rollout = rollout_of([1.0, 1.0, 1.0], [True, False, False], [True, True, False])
    advantages = estimate_advantages(rollout, np.zeros(3), np.full(3, 10.0), 0.9, 0.8)
    assert advantages == pytest.approx([1, 10, 10])


@pytest.mark.parametrize("seed", range(5))
def test_advantages_equal_their_defining_sum(seed):
    rng = np.random.default_rng(seed)
    rewards, values, successors = rng.normal(size=(3, 40))
    ended = rng.random(40) < 0.2
    terminated = ended & (rng.random(40) < 0.5)
    discount, lam = rng.uniform(0.5, 1, 2)
    errors = rewards + discount * successors * ~terminated - values
    stops = [next((k for k in range(t, 40) if ended[k]), 39) + 1 for t in range(40)]
    expected = [errors[t:k] @ (discount * lam) ** np.arange(k - t) for t, k in enumerate(stops)]
    rollout = rollout_of(rewards, terminated, ended)
    assert estimate_advantages(rollout, values, successors, discount, lam) == pytest.approx(
        expected
    )


def test_the_standardizer_matches_the_moments_of_everything_it_saw_far_from_zero():
    rows = 1e8 + np.random.default_rng(0).normal(size=(90, 2)) + np.arange(90)[:, None] / 30
    standardize = Standardizer(2)
    for part in np.split(rows, [10, 40]):
        standardize.include(part)
    assert standardize(rows) == pytest.approx(stats.zscore(rows), abs=1e-5)
    assert standardize(np.array([0.0, 1e9])).tolist() == [-5, 5]


def reference_logs(layout, weights, inputs, actions):
    policy, _, log_std = layout.split(weights)
    outputs = forward(policy, inputs)
    if not layout.choices:
        return stats.norm.logpdf(actions, outputs, np.exp(log_std)).sum(axis=1)
    logs = [special.log_softmax(part, axis=1) for part in np.split(outputs, [2], axis=1)]
    return (np.hstack(logs) * actions).sum(axis=1)


def reference_gradient(layout, weights, start, data, clip):
    """Central differences of the loss as the PPO paper writes it, in double precision."""
    inputs, actions, advantages, targets = data
    old = reference_logs(layout, start, inputs, actions)

    def loss(w):
        ratio = np.exp(reference_logs(layout, w, inputs, actions) - old)
        gain = np.minimum(ratio * advantages, ratio.clip(1 - clip, 1 + clip) * advantages)
        return np.mean((forward(layout.split(w)[1], inputs)[:, 0] - targets) ** 2 - gain)

    steps = 1e-6 * np.eye(len(weights))
    return np.array([loss(weights + step) - loss(weights - step) for step in steps]) / 2e-6


@pytest.mark.parametrize(
    ("layout", "total"), [(LAYOUTS[0], 1), (LAYOUTS[1], 1), (LAYOUTS[0], 10**6)]
)
def test_updates_equal_adam_on_finite_differences_with_and_without_xla(layout, total):
    from dask_opt.workflows.ppo._update import Learner

    rng = np.random.default_rng(0)
    weights = rng.normal(scale=0.5, size=sum(layout.sizes))
    one_hot = np.hstack([np.eye(n)[rng.integers(n, size=12)] for n in (2, 3)])
    actions = one_hot if layout.choices else rng.normal(size=(12, 2))
    data = [rng.normal(size=(12, 3)), actions, *rng.normal(size=(2, 12))]
    minibatches = rng.integers(12, size=(3, 6), dtype=np.int32)
    learner, learnt = Learner(layout, total), weights.astype(np.float32)
    first = second = t = 0
    for rate, clip in [(0.05, 0.1), (0.02, 0.02)]:
        learnt, start = learner.update(learnt, data, minibatches, rate, clip), weights
        for rows in minibatches:
            gradient = reference_gradient(layout, weights, start, [x[rows] for x in data], clip)
            first, second, t = (
                0.9 * first + 0.1 * gradient,
                0.999 * second + gradient**2 / 1e3,
                t + 1,
            )
            size = rate * np.sqrt(1 - 0.999**t) / (1 - 0.9**t)
            weights = weights - size * first / (np.sqrt(second) + 1e-5)
        assert learnt == pytest.approx(weights, abs=1e-4)
