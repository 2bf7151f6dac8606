"""PPO's clipped objective in TensorFlow. All the epochs of an update run in one call."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dask_opt import import_quietly
from dask_opt.workflows.ppo._network import Floats, Layers, NetworkShapes, group_into_layers

if TYPE_CHECKING:
    import tensorflow as tf
else:
    tf = import_quietly("tensorflow")

_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-5
#: XLA saves about 0.1 ms a minibatch, and takes over a second to compile each minibatch size.
_XLA_PAYS_FROM = 15_000


def _forward(layers: Layers, x: tf.Tensor) -> tf.Tensor:
    for matrix, bias in layers[:-1]:
        x = tf.tanh(x @ matrix + bias)
    matrix, bias = layers[-1]
    return x @ matrix + bias


def _split(layout: NetworkShapes, weights: tf.Tensor) -> tuple[Layers, Layers, tf.Tensor]:
    parts = tf.split(weights, layout.sizes)
    return group_into_layers(list(map(tf.reshape, parts, layout.shapes)))


def log_probability(
    layout: NetworkShapes, policy: Layers, log_std: tf.Tensor, inputs: tf.Tensor, actions: tf.Tensor
) -> tf.Tensor:
    outputs = _forward(policy, inputs)
    if layout.choices:
        parts = tf.split(outputs, layout.choices, axis=1)
        logs = tf.concat([tf.nn.log_softmax(part) for part in parts], axis=1)
        return tf.reduce_sum(actions * logs, axis=1)
    z = (actions - outputs) * tf.exp(-log_std)
    return -tf.reduce_sum(0.5 * z * z + log_std + 0.5 * math.log(2 * math.pi), axis=1)


def loss(
    layout: NetworkShapes, weights: tf.Tensor, batch: list[tf.Tensor], clip: tf.Tensor
) -> tf.Tensor:
    """The negative clipped surrogate, plus the squared error of the value."""
    inputs, actions, advantages, targets, old_logs = batch
    policy, value, log_std = _split(layout, weights)
    ratio = tf.exp(log_probability(layout, policy, log_std, inputs, actions) - old_logs)
    clipped = tf.clip_by_value(ratio, 1 - clip, 1 + clip)
    surrogate = tf.minimum(ratio * advantages, clipped * advantages)
    error = tf.squeeze(_forward(value, inputs), axis=1) - targets
    return tf.reduce_mean(error * error - surrogate)


def _descend(layout: NetworkShapes, *tensors: tf.Tensor) -> list[tf.Tensor]:
    """One step of Adam for each row of `minibatches`."""
    weights, first, second, done, inputs, actions, advantages, targets, minibatches, rate, clip = (
        tensors
    )
    policy, _, log_std = _split(layout, weights)
    old_logs = log_probability(layout, policy, log_std, inputs, actions)
    data = (inputs, actions, advantages, targets, old_logs)

    def step(i: tf.Tensor, weights: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> list[Any]:
        rows = tf.gather(minibatches, i)
        batch = [tf.gather(array, rows) for array in data]
        (gradient,) = tf.gradients(loss(layout, weights, batch, clip), weights)
        first = _BETA1 * first + (1 - _BETA1) * gradient
        second = _BETA2 * second + (1 - _BETA2) * gradient * gradient
        t = done + tf.cast(i + 1, tf.float32)
        size = rate * tf.sqrt(1 - _BETA2**t) / (1 - _BETA1**t)
        return [i + 1, weights - size * first / (tf.sqrt(second) + _EPSILON), first, second]

    count = tf.shape(minibatches)[0]
    return tf.while_loop(
        lambda i, *_: i < count, step, [0, weights, first, second], parallel_iterations=1
    )[1:]


def _signature(layout: NetworkShapes) -> list[tf.TensorSpec]:
    state, scalar, column = (tf.TensorSpec(shape) for shape in ([sum(layout.sizes)], [], [None]))
    rows = [tf.TensorSpec([None, layout.inputs]), tf.TensorSpec([None, layout.outputs])]
    minibatches = tf.TensorSpec([None, None], tf.int32)
    return [state, state, state, scalar, *rows, column, column, minibatches, scalar, scalar]


@functools.lru_cache(maxsize=8)
def _traced(layout: NetworkShapes, xla: bool) -> Any:
    """The update holds no variables, so every training of one layout shares its trace."""
    return tf.function(
        functools.partial(_descend, layout),
        input_signature=_signature(layout),
        jit_compile=xla,
        autograph=False,
    )


class Learner:
    """Adam's state between updates, for a training of `total` minibatches."""

    def __init__(self, layout: NetworkShapes, total: int) -> None:
        self._descend = _traced(layout, total >= _XLA_PAYS_FROM)
        self._moments = [np.zeros(sum(layout.sizes), np.float32)] * 2
        self._done = 0

    def update(
        self,
        weights: Floats,
        data: list[NDArray[Any]],
        minibatches: NDArray[np.int32],
        rate: float,
        clip: float,
    ) -> Floats:
        """New weights. `data` holds the inputs, actions, advantages and value targets."""
        floats = [np.asarray(x, np.float32) for x in (self._done, *data, rate, clip)]
        # Products of this size take longer to launch on a GPU than to do on a CPU.
        with tf.device("/CPU:0"):
            new, *self._moments = self._descend(
                weights, *self._moments, *floats[:-2], minibatches, *floats[-2:]
            )
        self._done += len(minibatches)
        return new.numpy()
