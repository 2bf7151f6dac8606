"""The training loop: collect a rollout, estimate advantages, descend, and again."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from dask_opt import InputError, asks_to_stop
from dask_opt.workflows.ppo._agent import Agent
from dask_opt.workflows.ppo._environment import open_environment
from dask_opt.workflows.ppo._network import NetworkShapes, forward
from dask_opt.workflows.ppo._rollout import Rollout, RolloutCollector, estimate_advantages
from dask_opt.workflows.ppo._settings import PPOKeywords, PPOSettings, check_array_size

if TYPE_CHECKING:
    from dask_opt.workflows.ppo._update import Learner


@dataclass(frozen=True)
class Training:
    """A training so far, or a finished one.

    Attributes
    ----------
    steps : int
        Steps taken in the environment.
    episode_returns : ndarray
        The undiscounted return of each finished episode, in order.
    episode_ends : ndarray
        The step at which each of those episodes ended.
    policy : callable
        Maps an observation to the most likely action. It needs no TensorFlow.
    """

    steps: int
    episode_returns: NDArray[np.float64] = field(repr=False)
    episode_ends: NDArray[np.int64] = field(repr=False)
    policy: Callable[[Any], Any] = field(repr=False)

    @property
    def mean_return(self) -> float:
        """The mean over all episodes, which favours fast learning; NaN before the first ends."""
        return _mean(self.episode_returns)

    @property
    def recent_return(self) -> float:
        """The mean over the last 20 episodes; NaN before the first ends."""
        return _mean(self.episode_returns[-20:])


def train(
    environment: Any,
    *,
    callback: Callable[[Training], object] | None = None,
    **settings: Unpack[PPOKeywords],
) -> Training:
    """Train an agent by proximal policy optimisation.

    Parameters
    ----------
    environment : str, gymnasium.Env or callable
        A Gymnasium name, an environment, or a function that makes one.
    callback : callable, optional
        Called with the `Training` so far after each update. Returning True ends the training
        there, and `train` returns it.
    steps : int, default 400000
        Steps in the environment, rounded up to whole rollouts.
    learning_rate : float, default 3e-4
        Adam's first step size. It decays linearly to zero.
    clip : float, default 0.2
        The first clipping range of the probability ratio. It decays likewise.
    minibatch : int, default 64
        Steps in one gradient.
    discount, gae_lambda : float, default 0.99 and 0.95
        γ, and the λ of generalised advantage estimation.
    rollout, epochs : int, default 2048 and 10
        Steps between updates, and passes over them in an update.
    hidden : sequence of int, default (64, 64)
        Widths of the tanh layers, of the policy and of the value network.
    seed : int, optional
        Seeds the weights, the exploration, the minibatches and the environment.

    Returns
    -------
    Training

    Examples
    --------
    >>> training = train("CartPole-v1", steps=4096, seed=0)
    >>> training.steps
    4096
    >>> training.policy([0.0, 0.0, 0.1, 1.0])  # the pole falls to the right: push right
    1
    """
    checked = PPOSettings.of(settings)
    rng = np.random.default_rng(checked.seed)
    with open_environment(environment) as instance:
        agent = _new_agent(instance, checked, rng)
        collector = RolloutCollector(instance, agent, rng)
        learner = _new_learner(agent, checked)
        for update in range(checked.updates):
            rollout = collector.collect(checked.rollout)
            _check_finite(rollout, collector.steps)
            agent.weights = learner.update(
                agent.weights,
                _prepare(agent, rollout, checked),
                _shuffle(checked, rng),
                rate=checked.learning_rate * (1 - update / checked.updates),
                clip=checked.clip * (1 - update / checked.updates),
            )
            if not np.isfinite(agent.weights).all():
                raise FloatingPointError(
                    f"PPO diverged by step {collector.steps:,}; "
                    "lower the learning rate, or scale the rewards down"
                )
            if callback is not None and asks_to_stop(callback(_snapshot(collector, agent))):
                break
        return _snapshot(collector, agent)


def _new_agent(environment: Any, settings: PPOSettings, rng: np.random.Generator) -> Agent:
    from dask_opt.workflows.ppo._spaces import actions_of, observation_flattener

    flatten, inputs = observation_flattener(environment.observation_space)
    actions = actions_of(environment.action_space)
    layout = NetworkShapes(
        inputs, tuple(map(int, settings.hidden)), actions.outputs, actions.choices
    )
    widest = max(inputs, actions.outputs, settings.epochs, *layout.hidden)
    check_array_size(f"a rollout of {settings.rollout:,} steps", settings.rollout * widest)
    check_array_size("the networks", sum(layout.sizes))
    return Agent(layout, flatten, actions, rng)


def _new_learner(agent: Agent, settings: PPOSettings) -> "Learner":
    from dask_opt.workflows.ppo._update import Learner

    return Learner(agent.layout, settings.updates * settings.minibatches)


def _prepare(agent: Agent, rollout: Rollout, settings: PPOSettings) -> list[NDArray[Any]]:
    """Inputs, actions, standardised advantages and value targets."""
    _, value, _ = agent.layout.split(agent.weights)
    values, successor_values = (
        forward(value, agent.standardize(rows))[:, 0]
        for rows in (rollout.observations, rollout.successors)
    )
    advantages = estimate_advantages(
        rollout, values, successor_values, settings.discount, settings.gae_lambda
    )
    # The statistics move before the update, so that the next rollout sees the very inputs that
    # the networks were last fitted to.
    agent.standardize.include(rollout.observations)
    return [
        agent.standardize(rollout.observations),
        agent.actions.encode(rollout.samples),
        (advantages - advantages.mean()) / (advantages.std() + 1e-8),
        advantages + values,
    ]


def _shuffle(settings: PPOSettings, rng: np.random.Generator) -> NDArray[np.int32]:
    """The steps of each minibatch, a row each, for all epochs."""
    order = np.tile(np.arange(settings.rollout, dtype=np.int32), (settings.epochs, 1))
    used = settings.rollout - settings.rollout % settings.minibatch
    return rng.permuted(order, axis=1)[:, :used].reshape(-1, settings.minibatch)


def _check_finite(rollout: Rollout, last_step: int) -> None:
    observed = np.isfinite(rollout.observations + rollout.successors).all(axis=1)
    for what, finite in (("an observation", observed), ("a reward", np.isfinite(rollout.rewards))):
        if not finite.all():
            step = last_step - len(finite) + int(finite.argmin()) + 1
            raise InputError(f"the environment gave {what} that is not finite, at step {step:,}")


def _snapshot(collector: RolloutCollector, agent: Agent) -> Training:
    returns, ends = np.array(collector.episode_returns), np.array(collector.episode_ends, np.int64)
    return Training(collector.steps, returns, ends, copy.deepcopy(agent).act)


def _mean(values: NDArray[np.float64]) -> float:
    return float(values.mean()) if len(values) else math.nan
