"""Make an environment from its name, or say what is missing for it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from dask_opt import InputError, MissingExtraError, import_extra


@contextlib.contextmanager
def open_environment(environment: Any) -> Iterator[Any]:
    """The environment of a name or a factory, closed afterwards; an instance is left open."""
    bullet = isinstance(environment, str) and "BulletEnv" in environment
    if bullet:
        # Importing the package is what registers its tasks.
        import_extra("pybullet_envs_gymnasium", extra="bullet", purpose=environment)
    gymnasium = import_extra("gymnasium", extra="rl", purpose="PPO")
    if isinstance(environment, gymnasium.Env):
        yield environment
        return
    if isinstance(environment, str):
        made = _make(gymnasium, environment)
    else:
        made = environment() if callable(environment) else environment
    if not isinstance(made, gymnasium.Env):
        raise InputError(
            "the environment must be a Gymnasium name such as 'Hopper-v5', a gymnasium.Env or "
            f"a function that returns one, not {type(made).__name__}"
        )
    with contextlib.closing(made):
        yield made


def _make(gymnasium: Any, name: str) -> Any:
    try:
        return gymnasium.make(name)
    except gymnasium.error.DependencyNotInstalled as error:
        if "mujoco" in str(error).lower():
            import_extra("mujoco", extra="rl", purpose=name)
        raise MissingExtraError(f"{name}: {error}") from error
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"cannot make the environment {name!r}: {error}") from error
