"""Collect experience with NumPy alone: a TensorFlow call costs more than a simulator's step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_opt.workflows.ppo._agent import Agent
from dask_opt.workflows.ppo._network import Floats, forward

Doubles = NDArray[np.float64]


@dataclass(frozen=True)
class Rollout:
    """Consecutive steps. `successors` holds what each step led to, before any reset."""

    observations: Doubles
    successors: Doubles
    samples: Floats
    rewards: Doubles
    terminated: NDArray[np.bool_]
    ended: NDArray[np.bool_]


class RolloutCollector:
    """Steps one environment. An episode carries on from one rollout into the next."""

    def __init__(self, environment: Any, agent: Agent, rng: np.random.Generator) -> None:
        self._environment = environment
        self._agent = agent
        self._rng = rng
        self._observation = self._reset(seed=int(rng.integers(2**31)))
        self._running_return = 0.0
        self.steps = 0
        self.episode_returns: list[float] = []
        self.episode_ends: list[int] = []

    def collect(self, count: int) -> Rollout:
        agent, step = self._agent, self._environment.step
        policy, _, log_std = agent.layout.split(agent.weights)
        standardize, decode, flatten = agent.standardize, agent.actions.decode, agent.flatten
        observations, successors = np.empty((2, count, agent.layout.inputs))
        samples = agent.actions.noise(self._rng, count, log_std)
        rewards = np.empty(count)
        terminated, ended = np.zeros((2, count), bool)

        observation = self._observation
        for t, sample in enumerate(samples):
            observations[t] = observation
            sample += forward(policy, standardize(observation))
            outcome, rewards[t], terminal, truncated, _ = step(decode(sample))
            successors[t] = observation = flatten(outcome)
            if terminal or truncated:
                terminated[t], ended[t] = terminal, True
                observation = self._reset()
        self._observation = observation

        self._record_episodes(rewards, ended)
        return Rollout(observations, successors, samples, rewards, terminated, ended)

    def _reset(self, seed: int | None = None) -> NDArray[Any]:
        return self._agent.flatten(self._environment.reset(seed=seed)[0])

    def _record_episodes(self, rewards: Doubles, ended: NDArray[np.bool_]) -> None:
        start = 0
        for stop in (np.flatnonzero(ended) + 1).tolist():
            self.episode_returns.append(self._running_return + float(rewards[start:stop].sum()))
            self.episode_ends.append(self.steps + stop)
            self._running_return, start = 0.0, stop
        self._running_return += float(rewards[start:].sum())
        self.steps += len(rewards)


def estimate_advantages(
    rollout: Rollout, values: Floats, successor_values: Floats, discount: float, gae_lambda: float
) -> Doubles:
    """Generalised advantage estimates: Aₜ = δₜ + γλAₜ₊₁, with δₜ = rₜ + γV(sₜ₊₁) − V(sₜ).

    Nothing follows a terminal state, so its value is zero. A state where only the time ran out
    keeps its value. Either kind of end stops the sum, since the next step is another episode's.
    """
    future = np.where(rollout.terminated, 0.0, successor_values)
    errors = (rollout.rewards + discount * future - values).tolist()
    decays = np.where(rollout.ended, 0.0, discount * gae_lambda).tolist()
    advantages = np.empty(len(errors))
    running = 0.0
    for t in reversed(range(len(errors))):
        advantages[t] = running = errors[t] + decays[t] * running
    return advantages
