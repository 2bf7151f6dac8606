"""The agent as plain NumPy, which is all that acting needs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dask_opt.workflows.ppo._network import NetworkShapes, Standardizer, forward

if TYPE_CHECKING:
    from collections.abc import Callable

    from dask_opt.workflows.ppo._spaces import Actions


class Agent:
    """Both networks, with what turns observations into their input and output into actions."""

    def __init__(
        self,
        layout: NetworkShapes,
        flatten: "Callable[[Any], Any]",
        actions: "Actions",
        rng: np.random.Generator,
    ) -> None:
        self.layout = layout
        self.flatten = flatten
        self.actions = actions
        self.standardize = Standardizer(layout.inputs)
        self.weights = layout.initial_weights(rng)

    def act(self, observation: Any) -> Any:
        """The most likely action."""
        policy, _, _ = self.layout.split(self.weights)
        return self.actions.decode(forward(policy, self.standardize(self.flatten(observation))))
