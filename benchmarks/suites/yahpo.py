"""LCBench and XGBoost from YAHPO Gym: networks that predict how a real training would end."""

import json
from functools import cache
from typing import Any

import numpy as np

from benchmarks.common import data_dir
from benchmarks.suites import task
from benchmarks.suites.task import Params

TASKS = {
    "lcbench": (
        *(7593, 34539, 126025, 146212, 167104, 167149, 167161, 167181),
        *(167190, 167200, 168329, 168868, 189354, 189862, 189905, 189909),
    ),
    "xgboost": (3, 6, 14, 22, 31, 54, 300, 1468, 1489, 40984),
}
_FOLDERS = {"lcbench": "lcbench", "xgboost": "rbv2_xgboost"}
#: The networks' inputs, in their order.
_CHOICES = {
    "lcbench": ["OpenML_task_id"],
    "xgboost": ["task_id", "booster", "num.impute.selected.cpo"],
}
_NUMBERS = {
    "lcbench": [
        *("epoch", "batch_size", "learning_rate", "momentum", "weight_decay", "num_layers"),
        *("max_units", "max_dropout"),
    ],
    "xgboost": [
        *("nrounds", "eta", "gamma", "lambda", "alpha", "subsample", "max_depth"),
        *("min_child_weight", "colsample_bytree", "colsample_bylevel", "rate_drop", "skip_drop"),
        *("trainsize", "repl"),
    ],
}
_WHOLE_TRAINING = {"epoch": 52, "trainsize": 1, "repl": 10}


class Task(task.Task):
    """One data set of a suite."""

    def __init__(self, suite: str, number: int) -> None:
        self.suite, self.number = suite, number
        self._network, self._codes, config = _load(suite)
        self._fixed = {**_WHOLE_TRAINING, _CHOICES[suite][0]: str(number)}
        listed = {each["name"]: each for each in config["hyperparameters"]}
        self.space = {name: _spec(each) for name, each in listed.items() if name not in self._fixed}
        for rule in config["conditions"]:
            values = rule.get("values") or [rule["value"]]
            self.space[rule["child"]]["when"] = {rule["parent"]: values}

    def evaluate(self, points: list[Params]) -> np.ndarray:
        """The error is the share of wrong answers."""
        rows = [{**self._fixed, **self.active(point)} for point in points]
        choices = [[self._codes[n][row[n]] for n in _CHOICES[self.suite]] for row in rows]
        numbers = [[row.get(n, 0) for n in _NUMBERS[self.suite]] for row in rows]
        inputs = {"x_cat": np.array(choices, np.int32), "x_cont": np.array(numbers, np.float32)}
        out = self._network.run(None, inputs)[0].astype(float)
        if self.suite == "lcbench":
            return np.column_stack((1 - out[:, 1] / 100, out[:, 0]))
        return np.column_stack((1 - out[:, 0], out[:, 6]))


def _spec(listed: dict[str, Any]) -> dict[str, Any]:
    if "choices" in listed:
        return {"choices": listed["choices"]}
    kind = "integer" if listed["type"] == "uniform_int" else "real"
    return {"type": kind, "low": listed["lower"], "high": listed["upper"], "log": listed["log"]}


@cache
def _load(suite: str) -> tuple[Any, Any, Any]:
    import onnxruntime

    folder = data_dir() / "yahpo" / _FOLDERS[suite]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    network = onnxruntime.InferenceSession(folder / "model.onnx", options)
    files = (folder / name for name in ("encoding.json", "config_space.json"))
    return network, *(json.loads(file.read_text()) for file in files)
