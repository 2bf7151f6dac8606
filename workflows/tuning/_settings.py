"""The settings of a search, checked alike for `tune`, an experiment file and the command line."""

import difflib
import math
from collections.abc import Mapping
from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dask_opt import InputError
from dask_opt.bayes import MAX_ASK, STRATEGIES
from dask_opt.storage.runs import MAX_TRIALS

DEFAULT_BUDGET = 100
#: The GPflow kernels that can be given by name, each with a lengthscale for every column.
KERNELS = ("Matern12", "Matern32", "Matern52", "SquaredExponential", "RationalQuadratic")

Positive = Annotated[float, Field(gt=0, le=1e18)]
Count = Annotated[int, Field(ge=1, le=MAX_TRIALS)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Strategy = Literal[STRATEGIES]  # type: ignore[valid-type]


class StrictModel(BaseModel):
    """Keys and values that take no unknown key, and convert nothing."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class TrialLimits(StrictModel):
    """What one trial may take."""

    timeout: Positive | None = None
    resources: dict[str, Positive] = {}


class SearchSettings(StrictModel):
    """How to search. `tune` describes each setting."""

    budget: Count | None = None
    batch_size: Annotated[int, Field(ge=1, le=MAX_ASK)] | None = None
    seed: Seed | None = None
    direction: Literal["minimize", "maximize"] = "minimize"
    strategy: Strategy = "auto"
    noise: Annotated[float, Field(ge=0)] | None = None
    initial_points: Count | None = None
    kernel: Literal[KERNELS] | None = None  # type: ignore[valid-type]
    oei_method: Literal["simplex", "admm"] = "simplex"
    asynchronous: bool = False
    early_stopping: bool = False
    time_budget: Positive | None = None
    give_up_after: Count = 8
    objectives: dict[str, str] | None = None
    constraints: list[str] = []
    target: float | dict[str, float] | None = None
    patience: Count | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0

    @property
    def trial_limit(self) -> int | None:
        """The budget, or None if only time limits the run."""
        return self.budget or (None if self.time_budget else DEFAULT_BUDGET)

    @property
    def largest_batch(self) -> int:
        """By default a quarter of the budget, so that even a large cluster learns in 4 rounds."""
        return self.batch_size or min(math.ceil((self.trial_limit or MAX_TRIALS) / 4), MAX_ASK)

    @property
    def sign(self) -> int:
        """What turns the (first) objective into a loss."""
        direction = next(iter((self.objectives or {}).values()), self.direction)
        return -1 if direction == "maximize" else 1


T = TypeVar("T", bound=StrictModel)


def validate(table: type[T], data: object, prefix: str = "") -> T:
    """`data` as a `table`, or an error that names the first wrong key after `prefix`."""
    if not isinstance(data, Mapping):
        raise InputError(f"{prefix.rstrip('.')}: must be a table, not {data!r:.60}")
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in data.items()}
    try:
        return table.model_validate(plain)
    except ValidationError as errors:
        # A misspelt key is also reported as a missing one, which is the lesser help.
        error = min(errors.errors(), key=lambda each: each["type"] != "extra_forbidden")
    if error["loc"][:1] == ("target",):  # Pydantic reports on each of its two forms.
        wanted = "must be a finite number, or one for each objective by name"
        raise InputError(f"{prefix}target: {wanted}, not {data['target']!r:.60}")
    place = ".".join(map(str, error["loc"]))
    key = prefix + (place.partition(".")[0].replace("_", "-") if prefix == "--" else place)
    if error["type"] == "extra_forbidden":
        raise InputError(f"{key}: {unknown_key(str(error['loc'][0]), list(table.model_fields))}")
    if error["type"] == "missing":
        raise InputError(f"{key}: this key is missing")
    cause = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
    raise InputError(f"{key}: {cause[0].lower()}{cause[1:]}, not {error['input']!r:.60}")


def unknown_key(key: str, known: list[str]) -> str:
    """What to say of a key that is none of `known`."""
    if close := difflib.get_close_matches(key.lower(), known, 1):
        return f"unknown key. Did you mean {close[0]!r}?"
    return f"unknown key. The keys here are {', '.join(known)}"


def trial_seed(study_seed: int, number: int) -> int:
    """A seed of 31 bits, which every library takes."""
    return int(np.random.SeedSequence([study_seed, number]).generate_state(1)[0]) >> 1
