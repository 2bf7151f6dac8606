"""The test problems, in two sets: one to choose the default strategy, one to judge it.

This module runs in the peers' environment too, so it imports nothing of dask_opt. Spaces have
the form of an experiment file. Domains are off centre, so that no guess at the middle wins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

Params = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    space: dict[str, dict[str, Any]]
    function: Callable[[Params], float]
    #: None where it is unknown; the lowest value of any run then stands in.
    minimum: float | None
    #: Standard deviation of the Gaussian noise on each evaluation.
    noise: float = 0.0


def _box(formula, bounds, minimum, noise=0.0) -> Problem:
    space = {f"x{i}": {"low": low, "high": high} for i, (low, high) in enumerate(bounds)}
    return Problem(space, lambda p: float(formula(np.array([p[n] for n in space]))), minimum, noise)


def branin(x):
    bowl = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return bowl**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def eggholder(x):
    a, b = x[0], x[1] + 47
    return -b * np.sin(np.sqrt(abs(b + a / 2))) - a * np.sin(np.sqrt(abs(a - b)))


def _hartmann(x, widths, centres):
    distances = np.sum(np.array(widths) * (x - 1e-4 * np.array(centres)) ** 2, axis=1)
    return -np.array([1.0, 1.2, 3.0, 3.2]) @ np.exp(-distances)


def hartmann3(x):
    widths = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _hartmann(x, widths, centres)


def hartmann6(x):
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _hartmann(x, widths, centres)


def ackley(x):
    bowl = -20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
    return bowl - np.exp(np.mean(np.cos(2 * np.pi * x))) + 20 + np.e


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def levy(x):
    w = 1 + (x - 1) / 4
    middle = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + middle + last


def ellipsoid(x):
    return np.sum(np.arange(1, len(x) + 1) * x**2)


def rastrigin(x):
    return np.sum(10 + x**2 - 10 * np.cos(2 * np.pi * x))


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def goldstein_price(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * second)


def michalewicz(x):
    return -np.sum(np.sin(x) * np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20)


def griewank(x):
    return 1 + np.sum(x**2) / 4000 - np.prod(np.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def dixon_price(x):
    return (x[0] - 1) ** 2 + np.sum(np.arange(2, len(x) + 1) * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def drop_wave(x):
    square = np.sum(x**2)
    return -(1 + np.cos(12 * np.sqrt(square))) / (square / 2 + 2)


def mixed_training(p):
    """A made-up training loss, in which the best rate depends on the optimiser and the depth."""
    centre, floor = {"sgd": (-1.5, 0.15), "adam": (-3.0, 0.0), "lion": (-4.0, 0.05)}[p["method"]]
    rate = np.log10(p["rate"]) - centre + 0.1 * (p["depth"] - 7)
    shape = {"relu": 0.04, "tanh": 0.2, "gelu": 0.0, "sigmoid": 0.5}[p["activation"]]
    size = 0.02 * (p["depth"] - 7) ** 2 + 2 * (p["dropout"] - 0.15) ** 2
    return float(floor + shape + size + np.log1p(rate**2))


def mixed_valleys(p):
    """Three rotated valleys, one for each choice, with two integer coordinates."""
    angle, floor = {"a": (0.3, 0.4), "b": (1.1, 0.0), "c": (2.0, 0.8)}[p["valley"]]
    x, y = p["x"] - np.cos(3 * angle), p["y"] - np.sin(3 * angle)
    along, across = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    steps = 0.05 * abs(p["n"] - 13) + 0.3 * np.log2(p["m"] / 48) ** 2
    return float(floor + 0.3 * along**2 + 2 * np.sqrt(0.01 + across**2) - 0.2 + steps)


@cache
def _split(name):
    from sklearn import datasets, model_selection, preprocessing

    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    X, y = preprocessing.scale(X), preprocessing.scale(y)
    return model_selection.train_test_split(X, y, test_size=0.5, random_state=0)


def _held_out_error(model, name, columns=None):
    X, X_test, y, y_test = _split(name)
    return float(np.mean((model.fit(X[:, :columns], y).predict(X_test[:, :columns]) - y_test) ** 2))


def svr_diabetes(p):
    from sklearn.svm import SVR

    return _held_out_error(SVR(**p), "diabetes")


def ridge_cancer(p):
    from sklearn.kernel_ridge import KernelRidge

    model = KernelRidge(alpha=p["alpha"], gamma=p["gamma"], kernel=p["kernel"])
    return _held_out_error(model, "breast_cancer", p["features"])


def _log(low, high):
    return {"low": low, "high": high, "log": True}


def _integer(low, high, **more):
    return {"type": "integer", "low": low, "high": high, **more}


CHOOSING = {
    "branin-2": _box(branin, [(-5, 10), (0, 15)], 0.3978873577),
    "eggholder-2": _box(eggholder, [(-512, 512)] * 2, -959.6406627),
    "rastrigin-3": _box(rastrigin, [(-3.5, 5.12)] * 3, 0.0),
    "rosenbrock-4": _box(rosenbrock, [(-2, 3)] * 4, 0.0),
    "ackley-5": _box(ackley, [(-15, 30)] * 5, 0.0),
    "hartmann-6": _box(hartmann6, [(0, 1)] * 6, -3.3223680114),
    "levy-10": _box(levy, [(-10, 6)] * 10, 0.0),
    "ellipsoid-20": _box(ellipsoid, [(-3, 7)] * 20, 0.0),
    "noisy-branin-2": _box(branin, [(-5, 10), (0, 15)], 0.3978873577, noise=2.0),
    "noisy-hartmann-6": _box(hartmann6, [(0, 1)] * 6, -3.3223680114, noise=0.1),
    "mixed-training-5": Problem(
        {
            "rate": _log(1e-6, 1.0),
            "depth": _integer(1, 12),
            "dropout": {"low": 0.0, "high": 0.7},
            "method": {"choices": ["sgd", "adam", "lion"]},
            "activation": {"choices": ["relu", "tanh", "gelu", "sigmoid"]},
        },
        mixed_training,
        0.0,
    ),
    "svr-diabetes-4": Problem(
        {
            "C": _log(1e-2, 1e2),
            "gamma": _log(1e-4, 1.0),
            "epsilon": _log(1e-2, 1.0),
            "kernel": {"choices": ["rbf", "sigmoid"]},
        },
        svr_diabetes,
        None,
    ),
}

JUDGING = {
    "goldstein-price-2": _box(goldstein_price, [(-2, 2)] * 2, 3.0),
    "drop-wave-2": _box(drop_wave, [(-3, 5.12)] * 2, -1.0),
    "styblinski-tang-4": _box(styblinski_tang, [(-5, 5)] * 4, -39.1661657038 * 4),
    "michalewicz-5": _box(michalewicz, [(0, np.pi)] * 5, -4.6876581791),
    "griewank-8": _box(griewank, [(-300, 600)] * 8, 0.0),
    "dixon-price-16": _box(dixon_price, [(-6, 10)] * 16, 0.0),
    "noisy-hartmann-3": _box(hartmann3, [(0, 1)] * 3, -3.8627797873, noise=0.2),
    "mixed-valleys-5": Problem(
        {
            "x": {"low": -3.0, "high": 2.0},
            "y": {"low": -2.0, "high": 3.0},
            "n": _integer(1, 40),
            "m": _integer(4, 512, log=True),
            "valley": {"choices": ["a", "b", "c"]},
        },
        mixed_valleys,
        0.0,
    ),
    "ridge-cancer-4": Problem(
        {
            "alpha": _log(1e-5, 1e2),
            "gamma": _log(1e-5, 1.0),
            "features": _integer(2, 30),
            "kernel": {"choices": ["rbf", "laplacian"]},
        },
        ridge_cancer,
        None,
    ),
}

PROBLEMS = CHOOSING | JUDGING
