"""Models with a user's GPflow kernel. Importing this module imports TensorFlow, which is slow.

A likelihood is traced once, with open shapes, and then called with plain arrays.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dask_opt import FloatArray, InputError, import_quietly
from dask_opt.bayes._prior import NumpyPrior, Prior, PriorValues

tf: Any = import_quietly("tensorflow")
gpflow: Any = import_quietly("gpflow")
check_shapes: Any = import_quietly("check_shapes")

_TRACING = threading.Lock()


def _trace(function: Callable[..., Any], *shapes: list[int | None]) -> Callable[..., list[Any]]:
    """A compiled function of float64 arrays. It runs on the CPU, leaving GPUs to the trials."""
    specs = [tf.TensorSpec(shape, tf.float64) for shape in shapes]
    with _TRACING, check_shapes.disable_check_shapes(), tf.device("/CPU:0"):
        traced = tf.function(function, autograph=False).get_concrete_function(*specs)

    def call(*arrays: Any) -> list[Any]:
        with tf.device("/CPU:0"):
            tensors = [tf.constant(array, tf.float64) for array in arrays]
            try:
                return [result.numpy() for result in traced(*tensors)]
            except tf.errors.InvalidArgumentError as error:
                raise np.linalg.LinAlgError(error.message) from error

    return call


def _gradients(tape: Any, target: Any, sources: Any) -> Any:
    found = tape.gradient(target, sources, unconnected_gradients="zero")
    return tf.nest.map_structure(tf.convert_to_tensor, found)


def named_kernel(name: str, width: int) -> Any:
    """One of GPflow's stationary kernels, with a lengthscale for each column."""
    return getattr(gpflow.kernels, name)(lengthscales=np.full(width, 0.3 * width**0.5))


class CustomModel:
    """A GP with the user's kernel and mean function. θ is the log noise, then their variables.

    The kernel describes standardised values. The mean function describes the objective as the
    user sees it, so it goes through the same `gain` and `shift` as the values.
    """

    def __init__(self, kernel: Any, mean_function: Any, width: int) -> None:
        if kernel is None:
            kernel = named_kernel("Matern52", width)
        if not isinstance(kernel, gpflow.kernels.Kernel):
            raise InputError(f"kernel must be a GPflow kernel, not {kernel!r}")
        if not isinstance(mean_function, gpflow.functions.MeanFunction | None):
            raise InputError(f"mean_function must be a GPflow mean function, not {mean_function!r}")
        # Fitting changes variables, and the user's objects may serve another run.
        self.kernel, self.mean_function = gpflow.utilities.deepcopy((kernel, mean_function))
        self.model = gpflow.models.GPR((np.zeros((1, width)), np.zeros((1, 1))), self.kernel)
        self.model.user_mean = self.mean_function
        gpflow.set_trainable(self.model.likelihood, False)
        self._variables = self.model.trainable_variables
        #: The variables as the user set them.
        self.start = np.concatenate([[], *(v.numpy().ravel() for v in self._variables)])
        self._width = width
        try:
            self.loss = _trace(self._loss, [None], [None, width], [None], [], [])
            with tf.device("/CPU:0"):
                self._prior_values(np.full((2, width), 0.5), np.zeros((1, width)), 1.0, 0.0)
        except (
            ValueError,
            TypeError,
            tf.errors.OpError,
            check_shapes.exceptions.CheckShapesError,
        ) as error:
            raise InputError(
                f"the kernel or mean function cannot take this space's {width} columns (one for "
                f"each number, one for each choice): {str(error).strip().splitlines()[0]}"
            ) from error

    @cached_property
    def _values(self) -> Callable[..., list[Any]]:
        points = [None, self._width]
        return _trace(self._prior_values, points, points, [], [])

    @cached_property
    def _pullback(self) -> Callable[..., list[Any]]:
        points = [None, self._width]
        return _trace(self._prior_pullback, points, points, [], [], [None], [None], [None, None])

    def _assign(self, theta: Any) -> None:
        first = 1
        for variable in self._variables:
            size = variable.shape.num_elements()
            variable.assign(tf.reshape(theta[first : first + size], variable.shape))
            first += size

    def _mean(self, X: Any, gain: Any, shift: Any) -> Any:
        if self.mean_function is None:
            return tf.zeros_like(X[:, 0])
        return gain * self.mean_function(X)[:, 0] + shift

    def _loss(self, theta: Any, X: Any, y: Any, gain: Any, shift: Any) -> list[Any]:
        self._assign(theta)
        log_noise = theta[0]
        with tf.GradientTape() as tape:
            tape.watch(log_noise)
            self.model.likelihood.variance = tf.exp(log_noise)
            self.model.data = X, (y - self._mean(X, gain, shift))[:, None]
            value = self.model.training_loss()
        parts = _gradients(tape, value, [log_noise, *self._variables])
        return [value, tf.concat([tf.reshape(part, [-1]) for part in parts], axis=0)]

    def _prior_values(self, X: Any, Z: Any, gain: Any, shift: Any) -> list[Any]:
        return [self._mean(X, gain, shift), self.kernel(X, full_cov=False), self.kernel(X, Z)]

    def _prior_pullback(self, X: Any, Z: Any, gain: Any, shift: Any, *weights: Any) -> list[Any]:
        with tf.GradientTape() as tape:
            tape.watch(X)
            pairs = zip(weights, self._prior_values(X, Z, gain, shift), strict=True)
            total = tf.add_n([tf.reduce_sum(weight * value) for weight, value in pairs])
        return [_gradients(tape, total, X)]

    def prior(self, theta: FloatArray, gain: float, shift: float) -> Prior:
        """The prior at θ: in NumPy where there is a formula, else through TensorFlow."""
        self._assign(theta)
        kernel, kind, width = self.kernel, type(self.kernel).__name__, self._width
        flat = (type(None), gpflow.functions.Zero, gpflow.functions.Constant)
        if (
            kind in NumpyPrior.KINDS
            and type(kernel) is getattr(gpflow.kernels, kind)
            and isinstance(kernel.active_dims, slice)
            and kernel.active_dims == slice(None)
            and type(self.mean_function) in flat
        ):
            mean = float(self._mean(tf.zeros((1, width), tf.float64), gain, shift)[0])
            lengthscales = np.broadcast_to(kernel.lengthscales.numpy(), width).copy()
            return NumpyPrior(kind, lengthscales, kernel.variance.numpy().item(), mean=mean)
        return _AutodiffPrior(self, gain, shift)


class _AutodiffPrior:
    def __init__(self, model: CustomModel, gain: float, shift: float) -> None:
        self._model, self._scaling = model, (gain, shift)

    def anchor(self, Z: FloatArray) -> FloatArray:
        return Z

    def at(self, X: FloatArray, anchors: FloatArray) -> PriorValues:
        def pullback(*weights: FloatArray) -> FloatArray:
            return np.nan_to_num(self._model._pullback(X, anchors, *self._scaling, *weights)[0])

        mean, variance, cross = self._model._values(X, anchors, *self._scaling)
        return PriorValues(mean, variance, cross, pullback)
