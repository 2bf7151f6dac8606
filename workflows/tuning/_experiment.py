"""An experiment: what to tune, over what, and how."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dask_opt import InputError
from dask_opt.bayes import Goal, Optimizer, Params, Region, Space, check_pairings
from dask_opt.storage.runs import MAX_TRIALS, Trial
from dask_opt.workflows.tuning._imports import Imports
from dask_opt.workflows.tuning._settings import SearchSettings
from dask_opt.workflows.tuning.worker import PackedObjective


@dataclass(frozen=True, kw_only=True)
class Experiment:
    name: str
    objective: PackedObjective
    #: As the study stores it. Only `objective` has the objects of named choices.
    space: Space
    settings: SearchSettings
    #: The Dask resources that each trial holds.
    resources: Mapping[str, float] = field(default_factory=dict)
    #: Tables of earlier trials.
    imports: Imports = field(default_factory=Imports)
    #: Points to run first.
    start: tuple[Params, ...] = ()
    #: Called in the driver with each finished trial.
    callback: Callable[[Trial], object] | None = None
    #: GPflow objects, which only Python can give. A file names its kernel in `settings`.
    kernel: Any = None
    mean_function: Any = None

    @cached_property
    def goal(self) -> Goal:
        settings = self.settings
        return Goal(self.space, settings.objectives, settings.constraints, settings.direction)

    @property
    def target(self) -> dict[str, float]:
        """The value that is good enough, for each objective that has one."""
        target = self.settings.target
        if isinstance(target, dict):
            return target
        return {} if target is None else dict.fromkeys(self.goal.objectives, target)

    def check(self) -> None:
        """Refuse settings that do not go together, and constraints that cannot be met."""
        goal, settings, names = self.goal, self.settings, list(self.goal.objectives)
        check_pairings(goal, settings.strategy, settings.oei_method, self.mean_function)
        if settings.early_stopping and not goal.has_one_objective:
            raise InputError(
                "early_stopping judges a trial by one curve, so it cannot take several "
                "objectives: it would stop the trials that do best on the others"
            )
        if isinstance(settings.target, float | int) and not goal.has_one_objective:
            example = dict.fromkeys(names[:1], settings.target)
            raise InputError(f"target: with several objectives, name them, as in {example}")
        for name in self.target.keys() - names:
            raise InputError(f"target: {name!r} is not an objective; those are {names}")
        for number, params in enumerate(self.start, 1):
            if broken := goal.broken(params):
                raise InputError(f"start: point {number} breaks the constraint {broken[0]!r}")
        Region(self.space, goal.parameter_constraints)

    def optimizer(self, seed: int) -> Optimizer:
        settings, kernel = self.settings, self.kernel
        if settings.kernel:
            from dask_opt.bayes import named_kernel

            kernel = named_kernel(settings.kernel, self.space.width)
        return Optimizer(
            self.space,
            seed=seed,
            strategy=settings.strategy,
            objectives=self.goal.objectives,
            constraints=self.goal.constraints,
            noise=settings.noise,
            initial_points=settings.initial_points,
            oei_method=settings.oei_method,
            kernel=kernel,
            mean_function=self.mean_function,
        )


def as_stored(space: Space) -> Space:
    """`space` with the names of named choices in place of their objects."""
    return Space.from_json(space.to_json())


def check_start(space: Space, points: object) -> tuple[Params, ...]:
    """The user's first points as a study stores them."""
    if points is None or isinstance(points, Mapping):
        points = [] if points is None else [points]
    if isinstance(points, str) or not isinstance(points, Sequence) or len(points) > MAX_TRIALS:
        raise InputError(f"start: must be a list of points, each a dict, not {points!r:.60}")
    checked = []
    for number, point in enumerate(points, 1):
        try:
            checked.append(space.by_name(space.check(point)))
        except InputError as error:
            raise InputError(f"start: point {number}: {error}") from None
    return tuple(checked)
