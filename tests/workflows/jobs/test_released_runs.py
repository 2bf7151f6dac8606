"""Runs resume by their files' names and their jobs' fingerprints, so these must never change.

All expected values were made by the first release.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_opt.storage import SDPProblem
from dask_opt.storage.runs import JobLedger
from dask_opt.workflows import solve_sdp
from dask_opt.workflows.jobs import output_name

STORAGE_TESTS = Path(__file__).parents[2] / "storage"


@pytest.mark.parametrize(
    ("arguments", "short", "digest"),
    [
        (("qp", "data/a+b c.tar.npz"), "a_b_c.tar", "6d1b48"),
        (("spca", "data/a+b c.tar.npz"), "a_b_c.tar", "6d1b48"),
        (("sdp", "data/a+b c.DAT-S.gz"), "a+b_c", "bb3e6732"),
        (("scale", "/maps/a  b.mcool::/resolutions/5000", "chr2"), "a_b.5000.chr2", "286d4c72"),
        (("spectral", "/maps/é.mtx.gz"), "é", "18dcde51"),
    ],
)
def test_outputs_keep_their_names(arguments, short, digest):
    assert output_name(*arguments) == (short, f"{short}-{digest}")


@pytest.mark.parametrize(
    ("command", "file", "digest"),
    [
        ("sdp", "missing.dat-s", "a7abf4b6b9c9ad5d"),
        ("qp", "missing.npz", "27dc91e14b8e413f"),
        ("spca", "missing.csv", "e7137c33d2db7680"),
    ],
)
def test_settings_keep_their_fingerprints(cli, tmp_path, monkeypatch, command, file, digest):
    # A missing file has no time of change, so only the settings count.
    monkeypatch.chdir(tmp_path)
    cli(command, file, "--out", "run")
    with JobLedger("run", readonly=True) as ledger:
        assert ledger.fingerprints()[file][:16] == digest


def test_an_sdp_that_the_first_release_solved_is_skipped(tmp_path):
    for fixture in ("runs/fixtures/ledger_v1", "matrix/fixtures/sdp_solutions_v1"):
        shutil.copytree(STORAGE_TESTS / fixture, tmp_path, dirs_exist_ok=True)
    zero, one = np.array([0]), np.array([1])
    problem = SDPProblem(
        c=-1.0 * one,
        block_sizes=(-1,),
        matrix=one,
        block=zero,
        row=zero,
        column=zero,
        value=1.0 * one,
    )
    (record,) = solve_sdp({"unbounded": problem}, tol=1e-6, out=tmp_path, progress=False).records
    assert (record.skipped, record.status) == (True, "dual_infeasible")
