import os
import runpy
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import dask
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

import dask_opt
from dask_opt.storage import read_study

DEPLOY = Path(__file__).parents[2] / "deploy"
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


def containers():
    """The role, image and command of each Dask container, in Compose and in Kubernetes."""
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    cluster = next(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))["spec"]
    for role in ("scheduler", "worker"):
        yield role, services[role]["image"], services[role]["command"]
        (container,) = cluster[role]["spec"]["containers"]
        yield role, container["image"], container["args"]


@pytest.mark.parametrize(("role", "image", "command"), list(containers()))
def test_dask_accepts_each_containers_command_and_it_asks_for_tls(role, image, command, tmp_path):
    for name in ("ca.crt", "tls.crt", "tls.key"):
        (tmp_path / name).touch()
    main = {"scheduler": dask_scheduler, "worker": dask_worker}[role].main
    arguments = [word.replace("/certs", str(tmp_path)) for word in command[2:]]
    parsed = main.make_context(role, arguments).params
    assert command[:2] == ["dask", role]
    assert all(parsed[name] for name in ("tls_ca_file", "tls_cert", "tls_key"))
    assert image.endswith(f"dask-opt:{dask_opt.__version__}")


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    copies = [words[1:-1] for words in lines if words[:1] == ["COPY"] and "--" not in words[1]]
    sources = {source for words in copies for source in words}
    assert all((DEPLOY.parent / source).exists() for source in sources)
    let_through = (DEPLOY / "Dockerfile.dockerignore").read_text().splitlines()
    assert sources == {line[1:] for line in let_through if line.startswith("!")}
    assert [words[1] for words in lines if words[:1] == ["USER"]] == ["1000:1000"]


def test_dask_knows_every_setting_of_the_cluster_configuration():
    def check(ours, known):
        for name, value in ours.items():
            assert name in known
            if isinstance(value, dict) and name != "pre-spawn-environ":
                check(value, known[name])

    check(
        yaml.safe_load((DEPLOY / "dask.yaml").read_text()), dask.config.merge(*dask.config.defaults)
    )


@pytest.fixture
def certs(tmp_path):
    assert run("sh", DEPLOY / "make-certs.sh", tmp_path / "certs").returncode == 0
    return tmp_path / "certs"


@needs_openssl
def test_keys_are_private_and_the_authoritys_is_not_kept(certs):
    keys = sorted(certs.parent.rglob("*.key"))
    assert [key.parent.name for key in keys] == ["client", "scheduler", "worker"]
    assert {key.stat().st_mode & 0o777 for key in keys} == {0o600}
    assert len({key.read_text() for key in keys}) == 3


@needs_openssl
def test_certificates_are_never_overwritten(certs):
    before = (certs / "worker" / "tls.key").read_text()
    again = run("sh", DEPLOY / "make-certs.sh", certs)
    assert again.returncode == 2
    assert "exists" in again.stderr
    assert (certs / "worker" / "tls.key").read_text() == before


@needs_openssl
def test_a_slurm_job_starts_one_thread_workers_under_tls(certs):
    # Importing it would replace this process's handler of Ctrl-C.
    if not find_spec("dask_jobqueue"):
        pytest.skip("needs dask-jobqueue")
    loopback = "lo" if sys.platform == "linux" else "lo0"
    flags = ["--certs", certs, "--cores=3", "--partition=short", f"--interface={loopback}"]
    script = run(sys.executable, DEPLOY / "slurm.py", *flags, "--dry-run", "tune", cwd=certs).stdout
    for part in ("#SBATCH -p short", "tls://127.0.0.1", "--nthreads 1", "--nworkers 3"):
        assert part in script
    assert f"--tls-key {certs / 'worker' / 'tls.key'}" in script
    assert os.fspath(certs / "client") not in script


def test_the_slurm_script_names_a_missing_certificate(tmp_path):
    refused = run(sys.executable, DEPLOY / "slurm.py", "--certs", tmp_path, "tune")
    assert refused.returncode == 2
    assert "ca.crt: no such file" in refused.stderr


def test_a_local_cluster_runs_under_the_images_configuration_and_a_broken_link(tmp_path):
    code = (
        "from dask_opt.bayes import Real; from dask_opt.workflows import tune; "
        "tune(lambda p: p['x'], {'x': Real(0, 1)}, budget=1, strategy='random', dashboard='0')"
    )
    site = {
        "DASK_CONFIG": str(DEPLOY / "dask.yaml"),
        "DASK_DISTRIBUTED__DASHBOARD__LINK": "{UNSET_SERVICE_PREFIX}proxy/{port}/status",
        "HOME": os.devnull,
    }
    ran = run(sys.executable, "-c", code, cwd=tmp_path, env=os.environ | site)
    assert ran.returncode == 0, ran.stderr


def test_the_slurm_script_has_the_settings_of_the_cluster_configuration():
    script = runpy.run_path(DEPLOY / "slurm.py")
    expected = yaml.safe_load((DEPLOY / "dask.yaml").read_text().replace("-", "_"))
    pools = expected["distributed"].pop("nanny")["pre_spawn_environ"]
    assert dask.config.collect_env(script["SETTINGS"]) == expected
    assert dict.fromkeys(script["THREAD_POOLS"], 1) == pools
    lifetimes = {"90": "5280s", "5:00": "270s", "04:00:00": "14280s", "1-2": "93480s"}
    assert {text: script["lifetime"](text)[1] for text in lifetimes} == lifetimes


#: A job's id is its process group. It is in the queue until its script ends.
SLURM_STAND_INS = {
    "sbatch": """
        cp "$2" job-$$.sh
        setsid sh -c 'touch queue/$$; echo $$ >id; bash "$0"; rm queue/$$' job-$$.sh >>log 2>&1 &
        until [ -s id ]; do sleep 0.05; done; cat id; rm id""",
    "squeue": "ls queue",
    "scancel": "for job; do kill -TERM -$job; rm -f queue/$job; done",
}
#: The first trial ends its own job, as a wall time would.
DOOMED_OBJECTIVE = """
import os, signal, time

def loss(params):
    if not os.path.exists("ended"):
        open("ended", "w").close()
        (job,) = os.listdir("queue")
        os.remove(f"queue/{job}")
        os.killpg(int(job), signal.SIGKILL)
        time.sleep(60)
    return params["x"]
"""


@needs_openssl
@pytest.mark.skipif(sys.platform != "linux", reason="needs setsid")
def test_a_spooled_copy_of_the_slurm_script_replaces_a_job_that_ends(certs, tmp_path):
    if not find_spec("dask_jobqueue"):
        pytest.skip("needs dask-jobqueue")
    tools = {name: f"#!/bin/sh\n{text}\n" for name, text in SLURM_STAND_INS.items()}
    source = (DEPLOY / "slurm.py").read_text()
    tools["slurm_script"] = source.replace("POLL_SECONDS = 30", "POLL_SECONDS = 1")
    for folder in ("bin", "queue"):
        (tmp_path / folder).mkdir()
    for name, text in tools.items():
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "doomed.py").write_text(DOOMED_OBJECTIVE)
    (tmp_path / "a.toml").write_text(
        '[objective]\nfunction = "doomed:loss"\n[space]\nx = { low = 0, high = 1 }\n'
    )
    path = os.pathsep.join([str(tmp_path / "bin"), os.path.dirname(sys.executable), os.defpath])
    flags = ["--certs", certs, "--interface=lo", "--replace-jobs", "--"]
    command = ["tune", "a.toml", "--budget=1", "--strategy=random", "--out=run"]
    ran = run("slurm_script", *flags, *command, cwd=tmp_path, env=os.environ | {"PATH": path})
    assert ran.returncode == 0, ran.stderr
    (trial,) = read_study(tmp_path / "run").trials
    assert (trial.state, trial.worker) == ("completed", "dask-opt-job2")
    assert not any((tmp_path / "queue").iterdir())
