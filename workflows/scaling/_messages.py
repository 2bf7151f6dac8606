"""How `scale` and `spectral` pass on errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from dask_opt import InputError
from dask_opt.workflows.jobs import Job


@contextmanager
def prefix_errors(name: str) -> Iterator[None]:
    """The solvers know no files, so their errors get the input's name here."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def unreadable_input_job(name: str, error: Exception) -> Job:
    """A job that only reports why its input cannot be read, as any other job would."""

    def refuse() -> NoReturn:
        raise error

    return Job(name=name, function=dict, load=refuse, small=True)
