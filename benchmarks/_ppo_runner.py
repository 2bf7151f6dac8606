"""Train one library's PPO on one task, a seed at a time, and print a line of JSON for each.

    python -m benchmarks._ppo_runner dask-opt|sb3 ENVIRONMENT STEPS SEED...

It runs in either library's own environment. The clock starts after the imports, so building
the networks, tracing and compiling all count.
"""

import json
import math
import sys
import time


def dask_opt_trainer():
    import gymnasium  # noqa: F401

    from dask_opt.workflows.ppo import _update, train  # noqa: F401  (TensorFlow)

    def run(environment, steps, seed):
        training = train(environment, steps=steps, seed=seed)
        return training.steps, training.episode_returns.tolist(), training.episode_ends.tolist()

    return run


def sb3_trainer():
    import numpy as np
    import torch
    import torch._dynamo  # The first optimiser would import it, on the clock.
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)

    def run(environment, steps, seed):
        def decay(start):
            # SB3 counts the current rollout as past, which would make its last update void.
            return lambda remaining: start * (remaining + 2048 / steps)

        vector = make_vec_env(environment, seed=seed)
        model = PPO(
            "MlpPolicy",
            VecNormalize(vector, norm_reward=False, clip_obs=5.0),
            learning_rate=decay(3e-4),
            clip_range=decay(0.2),
            n_steps=2048,
            batch_size=64,
            n_epochs=10,
            gamma=0.99,
            gae_lambda=0.95,
            ent_coef=0.0,
            vf_coef=1.0,
            max_grad_norm=math.inf,
            seed=seed,
            device="cpu",
        ).learn(steps)
        monitor = vector.envs[0]
        ends = np.cumsum(monitor.get_episode_lengths()).tolist()
        return model.num_timesteps, monitor.get_episode_rewards(), ends

    return run


def main(library, environment, steps, *seeds):
    run = {"dask-opt": dask_opt_trainer, "sb3": sb3_trainer}[library]()
    for seed in seeds:
        start = time.perf_counter()
        taken, returns, ends = run(environment, int(steps), int(seed))
        seconds = time.perf_counter() - start
        print(json.dumps({"steps": taken, "seconds": seconds, "returns": returns, "ends": ends}))


if __name__ == "__main__":
    main(*sys.argv[1:])
