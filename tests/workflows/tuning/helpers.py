import textwrap
from contextlib import suppress

from dask_opt import InputError
from dask_opt.storage import read_study


def trials_in(directory, state):
    with suppress(InputError):  # The run has not made its study yet.
        return [trial for trial in read_study(directory).trials if trial.state == state]
    return []


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def experiment_file(folder, objective, top="budget = 4", space="x = { low = 0, high = 1 }"):
    head = f'{top}\nbatch_size = 2\nseed = 0\nstrategy = "random"\n'
    return write(folder / "exp.toml", f"{head}[objective]\n{objective}\n[space]\n{space}\n")
