"""What every problem of a suite offers. The peers' environment runs this too, without dask_opt."""

from typing import Any

import numpy as np

Params = dict[str, Any]


class Task:
    #: Spelled as in an experiment file.
    space: dict[str, dict[str, Any]]
    #: Seeds the random points that all methods share.
    number: int
    #: The least error, where it is known.
    least: float | None = None
    noisy = False

    def error(self, point: Params) -> float:
        raise NotImplementedError

    def noise(self, point: Params, rng: np.random.Generator) -> float:
        return 0.0

    def evaluate(self, points: list[Params]) -> np.ndarray:
        """A row for each point: its error without noise, and the seconds of training, or 0."""
        return np.array([(self.error(point), 0.0) for point in points])

    @property
    def flat_space(self) -> dict[str, dict[str, Any]]:
        """The space without its conditions."""
        return {n: {k: v for k, v in spec.items() if k != "when"} for n, spec in self.space.items()}

    def is_active(self, name: str, params: Params) -> bool:
        conditions = self.space[name].get("when", {})
        return all(params[parent] in values for parent, values in conditions.items())

    def active(self, params: Params) -> Params:
        return {name: value for name, value in params.items() if self.is_active(name, params)}

    def point(self, fractions: np.ndarray) -> Params:
        """A value for every parameter, active or not, from numbers in [0, 1)."""
        specs = zip(self.space.items(), fractions, strict=True)
        return {name: _from_unit(spec, fraction) for (name, spec), fraction in specs}

    def fractions(self, point: Params) -> np.ndarray:
        """The inverse of `point`."""
        return np.array([_to_unit(spec, point[name]) for name, spec in self.space.items()])


def _from_unit(spec: dict[str, Any], u: float) -> Any:
    if "choices" in spec:
        return spec["choices"][int(u * len(spec["choices"]))]
    low, high = spec["low"], spec["high"]
    value = low * (high / low) ** u if spec.get("log") else low + u * (high - low)
    value = min(max(value, low), high)
    return round(value) if spec.get("type") == "integer" else float(value)


def _to_unit(spec: dict[str, Any], value: Any) -> float:
    if "choices" in spec:
        return (spec["choices"].index(value) + 0.5) / len(spec["choices"])
    scale = np.log if spec.get("log") else float
    return (scale(value) - scale(spec["low"])) / (scale(spec["high"]) - scale(spec["low"]))
