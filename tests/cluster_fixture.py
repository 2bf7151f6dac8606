"""A real local cluster that the whole test session shares, and the command line in-process."""

import json
from dataclasses import dataclass

import pytest


@pytest.fixture(scope="session")
def client():
    """A client of two worker processes. A worker that a test kills is replaced."""
    from dask_opt.workflows._options import RunOptions
    from dask_opt.workflows.cluster._connect import connect

    with connect(RunOptions(workers=2)) as client:
        yield client


@dataclass(frozen=True)
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys):
    """``cli("scale", path, "--json")`` runs a command, and returns its status and output."""
    from dask_opt.workflows.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Finished(status, *capsys.readouterr())

    return run
