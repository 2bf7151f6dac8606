"""The thesis's tuning objective (section 2.3.3)."""

import math
from collections.abc import Mapping
from typing import Any

from dask_opt import InputError
from dask_opt.workflows import current_trial
from dask_opt.workflows.ppo._settings import is_real
from dask_opt.workflows.ppo._train import Training, train

#: Table 2.3 searches the distance of these two from 1, on a log scale.
_COMPLEMENTS = {"one_minus_discount": "discount", "one_minus_gae_lambda": "gae_lambda"}


def mean_return(params: Mapping[str, Any], *, env: Any, **fixed: Any) -> float:
    """Train PPO, and return the mean return of all its episodes, which is to be maximised.

    The same figure, over the episodes so far, is reported to the running trial after each update.

    Parameters
    ----------
    params : dict
        Settings of `train`. ``one_minus_discount`` and ``one_minus_gae_lambda`` may stand for
        ``discount`` and ``gae_lambda``, so that a log scale suits them.
    env : str or callable
        A Gymnasium name, or a function that makes an environment.
    **fixed
        Settings of `train` that are not tuned. The seed is the trial's own unless given.

    Examples
    --------
    >>> mean_return({"one_minus_discount": 0.01}, env="CartPole-v1", steps=2048) > 0
    True
    """
    return _train_and_report(params, env, fixed, sign=1)


def objective(params: Mapping[str, Any], *, env: Any, **fixed: Any) -> float:
    """Minus `mean_return`, in its reports too: the loss that the thesis minimises.

    Examples
    --------
    >>> objective({"one_minus_discount": 0.01}, env="CartPole-v1", steps=2048) < 0
    True
    """
    return _train_and_report(params, env, fixed, sign=-1)


def _train_and_report(
    params: Mapping[str, Any], env: Any, fixed: Mapping[str, Any], *, sign: int
) -> float:
    trial = current_trial()

    def report(training: Training) -> None:
        if len(training.episode_returns):
            trial.report(training.steps, sign * training.mean_return)

    training = train(env, callback=report, **{"seed": trial.seed, **_merge(params, fixed)})
    if math.isnan(training.mean_return):
        raise InputError(
            f"no episode ended in {training.steps:,} steps; train for longer, or limit the "
            "episodes with gymnasium.wrappers.TimeLimit"
        )
    return sign * training.mean_return


def _merge(params: Mapping[str, Any], fixed: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in (*params.items(), *fixed.items()):
        setting = _COMPLEMENTS.get(name, name)
        if setting in settings:
            raise InputError(f"PPO's {setting} is given twice; tune it or fix it, not both")
        if setting != name and not is_real(value):
            raise InputError(f"PPO's {name} must be a number from 0 to 1, not {value!r}")
        settings[setting] = value if setting == name else 1 - value
    return settings
