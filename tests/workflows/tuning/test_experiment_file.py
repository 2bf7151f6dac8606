import random
from contextlib import suppress
from pathlib import Path

import pytest

from dask_opt import InputError, MissingExtraError
from dask_opt.bayes import Categorical, Integer, Real
from dask_opt.workflows import examples
from dask_opt.workflows.tuning._experiment_file import read_experiment
from tests.workflows.tuning.helpers import write

GOOD = """\
budget = 60
batch_size = 10
seed = 0

[objective]
function = "train:loss"
timeout = 600

[space]
rate = { low = 1e-5, high = 1e-1, log = true }
depth = { type = "integer", low = 1, high = 12 }
loss = { choices = ["l1", "l2"] }
"""
FUNCTION = 'function = "train:loss"'


@pytest.fixture
def file(tmp_path):
    write(tmp_path / "train.py", "raise SystemExit('never run by the driver')\ndef loss(p): ...")
    write(tmp_path / "broken.py", "x = 1\ndef loss(:")
    return tmp_path / "exp.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_reads_alike_however_it_was_saved(file, encoding):
    file.write_text(GOOD, encoding=encoding, newline="\r\n")
    experiment, _ = read_experiment(file, {"budget": 70})
    assert experiment.space.parameters == {
        "rate": Real(1e-5, 1e-1, log=True),
        "depth": Integer(1, 12),
        "loss": Categorical(["l1", "l2"]),
    }
    assert (experiment.settings.budget, experiment.settings.batch_size) == (70, 10)
    assert experiment.objective.timeout == 600


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget = 60", "budget = ", "not valid TOML: Invalid value (at line 1"),
        ("budget", "buget", "buget: unknown key. Did you mean 'budget'?"),
        ("[space]", "[Space]", "Space: unknown key. Did you mean 'space'?"),
        ("= 60", '= "60"', "budget: must be a valid integer, not '60'"),
        ("= 60", "= true", "budget: must be a valid integer, not True"),
        ("= 60", "= 10_000_000_000", "budget: must be less than or equal to 1000000"),
        ("seed = 0", 'direction = "max"', "direction: must be 'minimize' or 'maximize'"),
        ("seed = 0", "timeout = 3", "timeout: this key belongs under [objective]"),
        ("seed = 0", "import_trials = 3", "import_trials: must be a file's name"),
        ("seed = 0", "compare = { strategies = ['ei'] }", "compare.strategies.0: must be 'auto'"),
        ("timeout = 600", "timeout = -1", "objective.timeout: must be greater than 0"),
        ("timeout = 600", "noise = 0.1", "objective.noise: this key belongs at the top"),
        ("timeout = 600", "command = ['ls']", "objective: give exactly one of"),
        ("timeout = 600", "files = ['../x']", "objective.files: '../x' must name files below"),
        ("timeout = 600", "files = ['*.csv']", "objective.files: '*.csv' matches no file"),
        ("train:loss", "train.loss", "objective.function: 'train.loss' must be MODULE:FUNCTION"),
        ("train:loss", "trane:loss", "objective.function: no module 'trane'"),
        ("train:loss", "train.py:loss", "Leave out '.py'"),
        ("train:loss", "train:los", "defines no 'los'; its functions are ['loss']"),
        ("train:loss", "broken:loss", "broken.py, line 2"),
        (FUNCTION, "command = 'ls {rate}'", "objective.command: must be a valid list"),
        (FUNCTION, "command = ['ls', '{rat}']", "objective.command: {rat} is none of"),
        (FUNCTION, "command = ['ls', '{loss:.2f}']", "objective.command: Unknown format code"),
        (FUNCTION, "builtin = 'cosines'", "space: cosines takes x1, x2"),
        ("low = 1e-5", "low = 0", "space.rate: a log scale needs low > 0"),
        ("low = 1e-5", "low = nan", "space.rate.low: must be a finite number"),
        ("low = 1e-5, ", "", "space.rate.low: this key is missing"),
        ("high = 12", "hihg = 12", "space.depth.hihg: unknown key. Did you mean 'high'?"),
        ("high = 12", "high = 1.5", "space.depth: 1.5 is not a whole number"),
        ("high = 12", "high = 0", "space.depth: low (1) must be less than high (0)"),
        ('"l2"', '"l1"', "space.loss: choices lists 'l1' twice"),
        ('"l2"', "1979-05-27", "space: parameter 'loss': the choice"),
        ('{ choices = ["l1", "l2"] }', '["l1"]', "space.loss: write { low"),
    ],
)
def test_a_mistake_is_reported_with_its_file_and_key(file, cli, old, new, message):
    file.write_text(GOOD.replace(old, new, 1))
    finished = cli("tune", file, "--out", file.parent / "run")
    assert finished.status == 2
    assert finished.err.startswith(f"error: {file}: ") and message in finished.err
    assert not (file.parent / "run").exists()


def test_a_missing_extra_says_how_to_install_it(file):
    file.write_text(GOOD.replace("timeout = 600", "requires = { no_such_package = 'rl' }"))
    with pytest.raises(MissingExtraError, match=r"\[rl\]"):
        read_experiment(file, {})


def test_a_mangled_file_is_read_or_refused_and_never_crashes(file):
    rng = random.Random(0)
    values = ["[]", "{}", "''", "-1", "1e999", "9" * 400, "[[1]]", "true", '"\\u0000"', "['']"]
    values += ["['**a']", "{ '' = 1 }", "1979-05-27", f"['{'a' * 5000}']", "'a:b'", "[{}]"]
    keys = ["command", "files", "args", "requires", "resources", "builtin", "import_trials"]
    refused = 0
    for _ in range(600):
        lines = GOOD.splitlines()
        at = rng.randrange(len(lines))
        key = rng.choice([lines[at].partition(" ")[0], rng.choice(keys)])
        inner = rng.choice(["{0}", "{0}", "{{ choices = {0} }}", "{{ low = {0}, high = 2 }}"])
        lines[at] = f"{key} = {inner.format(rng.choice(values))}"
        file.write_text("\n".join(lines))
        refused += 1
        with suppress(InputError):
            read_experiment(file, {})
            refused -= 1
    assert 0 < refused < 600


@pytest.mark.parametrize(
    "path", sorted(Path(examples.__file__).parent.glob("*.toml")), ids=lambda p: p.stem
)
def test_every_example_is_valid_and_describes_itself(path):
    assert path.read_text("utf-8").startswith("# ")
    try:
        experiment, _ = read_experiment(path, {})
    except MissingExtraError as error:
        pytest.skip(str(error))
    assert experiment.settings.budget >= experiment.settings.batch_size
