import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage.runs import Heatmap, JobLedger, JobRecord, StudyWriter, claim_directory

#: Written by the first release: three solved SDPs, and a job in each other state.
VERSION_1 = Path(__file__).parent / "fixtures" / "ledger_v1"


@pytest.fixture
def released_run(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "run")


@pytest.mark.parametrize("readonly", [True, False])
def test_a_ledger_of_format_version_1_still_opens(released_run, readonly):
    with JobLedger(released_run, readonly=readonly) as ledger:
        columns = ["objective", "primal_residual", "dual_residual", "gap", "iterations"]
        assert ledger.meta() == {"command": "sdp", "columns": columns}
        jobs = {record.name: record for record in ledger.records()}
        assert [(name, record.status) for name, record in jobs.items()] == [
            ("optimal", "optimal"),
            ("infeasible", "primal_infeasible"),
            ("unbounded", "dual_infeasible"),
            ("pictured", "iteration_limit"),
            ("bad.dat-s", "invalid"),
            ("crashed", "failed"),
            ("running", "running"),
            ("waiting", "pending"),
        ]
        assert jobs["optimal"].fields["objective"] == pytest.approx(3)
        assert jobs["pictured"] == JobRecord(
            name="pictured",
            state="done",
            fields={"status": "iteration_limit", "objective": 1.5, "gap": None},
            worker="worker-0",
            started=1.7e9,
            seconds=0.25,
        )
        assert jobs["bad.dat-s"].error == "bad.dat-s, line 4: not a number"
        assert jobs["crashed"].details == "Traceback\nKeyError: 'é'\n"
        assert (jobs["running"].worker, ledger.notes()) == ("worker-1", {"running": "reading"})
        assert ledger.history("running") == [(7, {"gap": 0.25})]
        assert ledger.history("pictured") == [(1, {"primal": 0.5}), (2, {"primal": 0.125})]
        pixels = np.arange(6, dtype="<f4").tobytes()
        assert ledger.heatmaps("pictured") == [Heatmap("after", 2, 3, True, pixels)]
        assert ledger.fingerprints()["waiting"] == "0" * 64


@pytest.mark.parametrize(
    ("command", "owner"), [("qp", "'dask-opt sdp'"), ("tune", "another command")]
)
def test_a_directory_with_results_is_kept_for_their_command(released_run, command, owner):
    with pytest.raises(InputError, match=f"holds a run of {owner}"):
        claim_directory(released_run, command).__enter__()
    with claim_directory(released_run, "sdp"), JobLedger(released_run) as ledger:
        assert len(ledger.records()) == 8


def test_a_study_is_kept_from_other_commands(tmp_path):
    with claim_directory(tmp_path, "tune"), StudyWriter(tmp_path):
        pass
    with pytest.raises(InputError, match="holds a run of 'dask-opt tune'"):
        claim_directory(tmp_path, "compare").__enter__()


def test_a_ledger_without_results_can_go_to_another_command(tmp_path):
    for command in ("sdp", "qp"):
        with claim_directory(tmp_path, command), JobLedger(tmp_path) as ledger:
            ledger.begin(command, [], {f"input of {command}": ""})
            assert [record.name for record in ledger.records()] == [f"input of {command}"]
