"""Made-up runs for the dashboard to show."""

import numpy as np

from dask_opt import InputError
from dask_opt.bayes import Categorical, Goal, Integer, Ordinal, Real
from dask_opt.bayes._space import Space
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.storage.runs._trial import Trial, TrialState
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.jobs import Job, run_jobs
from dask_opt.workflows.tuning._standing import judge

MARKUP = '</script><img id="injected" src=x onerror="alert(1)"><!-- $data'


def write_study(directory, count, *, name="made-up", odd_name="momentum", workers=4):
    """A study in which ``rate`` matters most, and every tenth trial failed."""
    space = Space(
        {
            "rate": Real(1e-5, 1e-1, log=True),
            "depth": Integer(1, 12),
            "loss": Categorical(["l1", None, odd_name]),
            odd_name: Real(0, 1),
        }
    )
    rng = np.random.default_rng(0)
    free_at = np.full(workers, 1.7e9)
    trials = []
    for number, row in enumerate(space.sample(count, rng)):
        params, worker = space.decode(row), int(free_at.argmin())
        value = 0.02 + (np.log10(params["rate"]) + 2.5) ** 2 + 0.02 * params["depth"]
        started = free_at[worker] + 0.2
        free_at[worker] = started + rng.uniform(1, 5)
        curve = tuple((100 * step, value + 5 / step) for step in range(1, 9))
        ending = {"state": TrialState.COMPLETED, "value": value, "curve": curve}
        if number % 10 == 9:
            reason = f"ValueError: {odd_name} diverged at step {number}"
            ending = {"state": TrialState.FAILED, "reason": reason, "output": f"log of {odd_name}"}
        place = {"worker": f"worker-{worker}", "started": started, "finished": free_at[worker]}
        trials.append(Trial(number=number, params=params, batch=number // 20, **place, **ending))
    meta = {"name": name, "space": space.to_json(), "direction": "minimize", "seed": 0}
    meta |= {"objective": "made:up", "budget": count, "settings": {}, "ended": "budget"}
    directory.mkdir(parents=True, exist_ok=True)
    with StudyWriter(directory) as writer:
        writer.write(meta, trials)
    return trials


def write_metrics_study(directory, objectives, constraints, *, odd_name="f1"):
    """40 trials of 1 s on one worker, with a pause of 100 s before the resume at trial 20.

    ``error`` falls with ``width``, and ``size`` grows with ``batch``.
    """
    space = Space(
        {
            "layers": Categorical([None, (64,), (64, 64)]),
            "width": Real(0, 1, when={"layers": [(64,), (64, 64)]}),
            "norm": Categorical([None, odd_name], when={"layers": [(64, 64)]}),
            "batch": Ordinal([16, 32, 256]),
        }
    )
    goal, trials = Goal(space, objectives, constraints), []
    for number, row in enumerate(space.sample(40, np.random.default_rng(0))):
        params, started = space.decode(row), 1.7e9 + number + 100 * (number >= 20)
        width = params.get("width", 0)
        metrics = {"error": 2 - width, "size": params["batch"] + 10 * width, odd_name: number}
        place = {"worker": "w", "started": started, "finished": started + 1, "batch": 0}
        ending = {"state": TrialState.COMPLETED, "metrics": metrics, "attempts": 1 + (number == 39)}
        trials.append(judge(goal, Trial(number=number, params=params, **place, **ending)))
    meta = {"name": "metrics", "space": space.to_json(), "direction": "minimize", "seed": 0}
    meta |= {"objective": "made:up", "budget": 40, "settings": {}, "ended": "patience"}
    meta |= {"objectives": objectives, "constraints": constraints}
    (directory / "trials" / "39").mkdir(parents=True)
    with StudyWriter(directory) as writer:
        writer.write(meta | {"run_starts": [1.7e9 - 5, 1.7e9 + 110]}, trials)
    return trials


def _solve(context, name):
    if name != "good.mtx":
        raise InputError(f"{name}: line 3 is not a number")
    for iteration in range(1, 60):
        context.report(iteration, primal=0.7**iteration, dual=0.8**iteration, objective=-iteration)
    context.heatmap("before", np.triu(np.arange(1.0, 65).reshape(8, 8)))
    context.heatmap("empty", np.zeros((2, 2)))
    return {"status": "optimal", "objective": -59.0, "components": [{"words": ["a", "b"]}]}


def write_jobs(directory, *, odd_name="bad.mtx"):
    jobs = [Job(name=n, function=_solve, args=(n,), small=True) for n in ("good.mtx", odd_name)]
    options = RunOptions(out=directory, progress=False)
    run_jobs(jobs, options, command="scale", columns=["objective"])
