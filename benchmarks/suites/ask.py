"""The time of ``ask(10)`` with 60 observations and two metrics, against Optuna's GPSampler.

python -m benchmarks.suites.ask

Each case runs in a process of its own, on LCBench's first task. An untimed ask on other data comes
first, so that imports and tracing count for nobody. The timed optimiser is new, and fits from cold.
"""

import os
import statistics
import subprocess
import sys
from functools import partial

from benchmarks.common import ONE_THREAD, PEERS_PYTHON, print_table, timed
from benchmarks.suites import protocol
from benchmarks.suites.yahpo import TASKS

REPEATS = 3


def measure(method: str, goal: str) -> float:
    if method == "auto":
        from benchmarks.suites.ours import METHODS
    else:
        from benchmarks.suites.peers import PEERS as METHODS
    task, seconds = protocol.task_of("lcbench", TASKS["lcbench"][0]), []
    for seed, (count, asked) in enumerate([(12, 2)] + [(60, 10)] * REPEATS):
        optimizer = METHODS[method](task, goal, seed)
        points = protocol.random_points(task, count, 2, seed)
        optimizer.tell(points, task.evaluate(points))
        seconds.append(timed(partial(optimizer.ask, asked))[0])
    return statistics.median(seconds[1:])


def seconds_of(python, method: str, goal: str) -> float:
    command = [python, "-m", "benchmarks.suites.ask", method, goal]
    return float(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def rows():
    for goal in protocol.GOALS[1:]:
        ours = seconds_of(sys.executable, "auto", goal)
        theirs = seconds_of(PEERS_PYTHON, "optuna-gp", goal)
        yield goal, ours, theirs, theirs / ours


if __name__ == "__main__":
    if sys.argv[1:]:
        print(measure(*sys.argv[1:]))
    else:
        print_table(["Goal", "dask-opt, seconds", "Optuna, seconds", "Ratio"], rows())
