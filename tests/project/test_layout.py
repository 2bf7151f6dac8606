import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOLVERS = [path for path in (ROOT / "dask_opt").glob("*/") if not path.is_symlink()]
NO_CLUSTER = ("dask", "distributed", "dask_opt.workflows")
NO_FILES = ("dask_opt.storage", "zarr", "sqlite3", "h5py", "fsspec", "rich")


def imports(folder):
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                yield from ((file, f"{node.module}.{alias.name}") for alias in node.names)


def offenders(folders, banned):
    found = [pair for folder in folders for pair in imports(folder)]
    assert found
    prefixes = tuple(f"{name}." for name in banned)
    return [f"{file}: {name}" for file, name in found if f"{name}.".startswith(prefixes)]


@pytest.mark.parametrize(
    ("folders", "banned"), [(SOLVERS, NO_CLUSTER + NO_FILES), ([ROOT / "storage"], NO_CLUSTER)]
)
def test_imports_run_from_workflows_through_storage_to_the_solvers(folders, banned):
    assert offenders(folders, banned) == []


def test_the_wheel_is_told_of_every_package_and_kind_of_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = [*SOLVERS, ROOT / "storage", ROOT / "workflows"]
    files = [f for folder in folders for f in folder.rglob("*.*") if "__pycache__" not in f.parts]
    names = {".".join(file.parent.relative_to(ROOT).parts) for file in files}
    packages = {"dask_opt." + name.removeprefix("dask_opt.") for name in names}
    assert packages | {"dask_opt"} == set(settings["packages"])
    patterns = ["*.py", ".*", *settings["package-data"]["*"]]
    assert [file for file in files if not any(map(file.match, patterns))] == []
