"""DaskOptSearchCV against RandomizedSearchCV and Optuna, by score at equal wall time.

    python -m benchmarks.sklearn_search run [MODEL ...] [--seeds 0 1]    # 13 s a method and seed
    python -m benchmarks.sklearn_search table
    python -m benchmarks.sklearn_search short                            # what the search costs

Each search is a new Python process with two cores, and its clock starts before Python does. The
scorer logs every fold with the time, and the process is killed at the cap. So all three methods run
unchanged, and a candidate counts from when its last fold was scored.
"""

import argparse
import itertools
import json
import os
import signal
import statistics
import subprocess
import sys
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial

from benchmarks.common import ONE_THREAD, OUT, data_dir, print_table, timed

MODELS = ("svm", "boosting", "network")
METHODS = ("DaskOptSearchCV", "RandomizedSearchCV", "Optuna")
SEEDS = (0, 1, 2, 3)
CORES, FOLDS = 2, 3
#: When the scores are read. The last is the cap.
SECONDS = (7, 13)
#: More candidates than any method reaches.
N_ITER = 500
LOGS = OUT / "sklearn_search"


def problem(name):
    """An estimator, its space, its data and its scoring."""
    import numpy as np
    from scipy.stats import loguniform, randint, uniform
    from sklearn import datasets
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import MinMaxScaler, StandardScaler

    if name == "svm":
        from sklearn.svm import SVC

        space = {
            "scale": [StandardScaler(), MinMaxScaler(), "passthrough"],
            "svc__C": loguniform(1e-2, 1e3),
            "svc__gamma": loguniform(1e-5, 1),
        }
        model = Pipeline([("scale", "passthrough"), ("svc", SVC())])
        return model, space, datasets.load_digits(return_X_y=True), "accuracy"
    if name == "boosting":
        from sklearn.ensemble import HistGradientBoostingClassifier

        space = {
            "learning_rate": loguniform(0.01, 1),
            "max_iter": randint(10, 101),
            "max_leaf_nodes": randint(2, 33),
            "min_samples_leaf": randint(1, 101),
            "l2_regularization": loguniform(1e-3, 100),
            "max_features": uniform(0.05, 0.95),
        }
        table = np.loadtxt(data_dir() / "tables" / "spambase.data", delimiter=",")
        model = HistGradientBoostingClassifier(random_state=0)
        return model, space, (table[:, :-1], table[:, -1]), "neg_log_loss"
    from sklearn.neural_network import MLPClassifier

    space = {
        "mlp__hidden_layer_sizes": [(16,), (64,), (32, 32), (128, 64)],
        "mlp__activation": ["relu", "tanh", "logistic"],
        "mlp__alpha": loguniform(1e-6, 10),
        "mlp__learning_rate_init": loguniform(1e-4, 0.3),
        "mlp__batch_size": randint(16, 257),
    }
    network = MLPClassifier(max_iter=50, random_state=0)
    model = Pipeline([("scale", StandardScaler()), ("mlp", network)])
    return model, space, datasets.load_breast_cancer(return_X_y=True), "neg_log_loss"


def logged_score(path, names, scorer, estimator, X, y):
    score, params = scorer(estimator, X, y), estimator.get_params()
    with open(path, "a") as log:
        print(json.dumps([time.time(), repr([params[name] for name in names]), score]), file=log)
    return score


def search(name, method, seed):
    """Run in the process that is timed."""
    from sklearn.metrics import get_scorer
    from sklearn.model_selection import RandomizedSearchCV, StratifiedKFold

    warnings.simplefilter("ignore")
    model, space, data, scoring = problem(name)
    scorer = partial(logged_score, log_of(name, method, seed), list(space), get_scorer(scoring))
    options = {"scoring": scorer, "cv": StratifiedKFold(FOLDS, shuffle=True, random_state=seed)}
    if method == "Optuna":
        return search_by_optuna(model, space, data, options, seed)
    search_class = RandomizedSearchCV
    if method == "DaskOptSearchCV":
        from dask_opt.workflows.sklearn import DaskOptSearchCV as search_class
    search_class(model, space, n_iter=N_ITER, n_jobs=CORES, random_state=seed, **options).fit(*data)


def search_by_optuna(model, space, data, options, seed):
    """A process for each core, sharing a journal. They are forked, so only the first imports."""
    import optuna
    from optuna.storages.journal import JournalFileBackend, JournalStorage
    from sklearn.base import clone
    from sklearn.model_selection import cross_val_score

    def suggest(trial, name, entry):
        if isinstance(entry, list):
            return entry[trial.suggest_categorical(name, range(len(entry)))]
        if entry.dist.name == "randint":
            return trial.suggest_int(name, *map(int, entry.support()))
        return trial.suggest_float(name, *entry.support(), log=entry.dist.name == "loguniform")

    def objective(trial):
        params = {name: suggest(trial, name, entry) for name, entry in space.items()}
        return cross_val_score(clone(model).set_params(**params), *data, **options).mean()

    def storage():
        return JournalStorage(JournalFileBackend(str(LOGS / "optuna.journal")))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for stale in LOGS.glob("optuna.journal*"):
        stale.unlink()
    optuna.create_study(study_name="search", storage=storage(), direction="maximize")
    worker = next((number for number in range(1, CORES) if os.fork() == 0), 0)
    sampler = optuna.samplers.TPESampler(seed=seed * CORES + worker)
    study = optuna.load_study(study_name="search", storage=storage(), sampler=sampler)
    study.optimize(objective, n_trials=N_ITER)


def log_of(name, method, seed):
    return LOGS / f"{name}-{method}-{seed}.jsonl"


def run(name, method, seed):
    LOGS.mkdir(parents=True, exist_ok=True)
    log_of(name, method, seed).write_text(f"{time.time()}\n")
    code = f"from benchmarks.sklearn_search import search; search({name!r}, {method!r}, {seed})"
    command, environment = [sys.executable, "-c", code], os.environ | ONE_THREAD
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            with suppress(subprocess.TimeoutExpired):
                sys.exit(f"{method} ended before the cap, with status {process.wait(SECONDS[-1])}")
        finally:
            # joblib's resource tracker ignores this signal, and cleans up after the others.
            os.killpg(process.pid, signal.SIGTERM)


def losses_by(seconds, name, method, seed):
    """The error rate or log loss of each candidate that had all its folds scored by then."""
    start, *lines = map(json.loads, log_of(name, method, seed).read_text().splitlines())
    folds = defaultdict(list)
    for when, candidate, score in lines:
        if when - start <= seconds:
            folds[candidate].append((name == "svm") - score)
    return [statistics.mean(each[:FOLDS]) for each in folds.values() if len(each) >= FOLDS]


def rows():
    for name in MODELS:
        for method in METHODS:
            runs = [[losses_by(t, name, method, seed) for seed in SEEDS] for t in SECONDS]
            best = [[min(losses, default=float("inf")) for losses in at] for at in runs]
            means = [f"{statistics.mean(at):.4f}" for at in best]
            each = " ".join(f"{loss:.4f}" for loss in best[-1])
            yield name, method, *means, each, round(statistics.mean(map(len, runs[-1])))


SHORT = """
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.svm import SVC
from {module} import {method} as Search
space = dict(C=loguniform(1e-2, 1e3), gamma=loguniform(1e-5, 1))
search = Search(SVC(), space, n_iter=50, cv=3, random_state=0, n_jobs={jobs})
search.fit(*load_iris(return_X_y=True))
"""


def short_rows():
    """Fifty candidates whose fits take milliseconds, so that the search itself is what is timed."""
    for method, module in zip(
        METHODS, ("dask_opt.workflows.sklearn", "sklearn.model_selection"), strict=False
    ):
        medians = []
        for jobs in None, CORES:
            command = [sys.executable, "-c", SHORT.format(module=module, method=method, jobs=jobs)]
            once = partial(subprocess.run, command, env=os.environ | ONE_THREAD, check=True)
            medians.append(timed(once, repeats=3)[0])
        yield method, *medians


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["run", "table", "short"])
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    given = parser.parse_args()
    if given.action == "run":
        for name, seed, method in itertools.product(given.models, given.seeds, METHODS):
            run(name, method, seed)
    elif given.action == "table":
        times = [f"Loss at {seconds} s" for seconds in SECONDS]
        print_table(["Model", "Method", *times, "Each seed, at the end", "Candidates"], rows())
    else:
        print_table(["Method", "Seconds", f"With n_jobs={CORES}"], short_rows())


if __name__ == "__main__":
    main()
