import ast
import importlib
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOLVERS = [ROOT / "dask_opt" / name for name in ("bayes", "conic", "quadratic", "scaling")]
TOPS = [ROOT / "dask_opt", ROOT / "storage", ROOT / "workflows"]
FOLDERS = [file.parent for top in TOPS for file in top.rglob("__init__.py")]
NO_CLUSTER = ("dask", "distributed", "dask_opt.workflows")
NO_FILES = ("dask_opt.storage", "zarr", "sqlite3", "h5py", "fsspec", "rich")


def package_name(folder):
    return ".".join(["dask_opt", *folder.relative_to(ROOT).parts]).replace(".dask_opt", "")


def imports(folder, pattern="**/*.py"):
    for file in folder.glob(pattern):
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


def offered(folder):
    """What other folders may import: the names in `__init__.py`, and modules with plain names."""
    tree = ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))
    names = {path.stem for path in folder.iterdir() if not path.name.startswith("_")}
    names |= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias | ast.FunctionDef)}
    return names | {"__version__"}


def test_a_folder_uses_only_what_the_others_offer():
    offers = {package_name(folder): offered(folder) for folder in FOLDERS}
    trespasses = []
    for folder in FOLDERS:
        for file, name in imports(folder, "*.py"):
            owners = [package for package in offers if name.startswith(f"{package}.")]
            owner = max(owners, key=len, default=package_name(folder))
            first, *rest = name.removeprefix(f"{owner}.").split(".")
            private = first not in offers[owner] or any(part.startswith("_") for part in rest)
            if private and owner != package_name(folder):
                trespasses.append(f"{file}: {name}")
    assert trespasses == []


def test_a_folder_offers_only_what_is_public_or_used():
    used = {
        name
        for top in [*TOPS, ROOT / "deploy"]
        for file, name in imports(top)
        if top not in TOPS or name.rpartition(".")[0] != package_name(file.parent)
    }
    idle = []
    for folder in FOLDERS:
        package = importlib.import_module(package_name(folder))
        for _, name in imports(folder, "__init__.py"):
            source, _, short = name.rpartition(".")
            offer = f"{package.__name__}.{short}"
            if source.startswith(f"{package.__name__}.") and offer not in used:
                idle += [] if short in getattr(package, "__all__", ()) else [offer]
    assert idle == []


def test_the_tests_mirror_the_source():
    mirrors = {Path(*package_name(folder).split(".")[1:]) for folder in FOLDERS}
    tested = {file.parent.relative_to(ROOT / "tests") for file in ROOT.glob("tests/**/test_*.py")}
    assert tested - {Path("deploy"), Path("project"), Path()} <= mirrors
    assert mirrors - {Path(), Path("workflows/examples")} <= tested


def test_the_wheel_is_told_of_every_package_and_kind_of_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = [*SOLVERS, ROOT / "storage", ROOT / "workflows"]
    files = [f for folder in folders for f in folder.rglob("*.*") if "__pycache__" not in f.parts]
    names = {".".join(file.parent.relative_to(ROOT).parts) for file in files}
    packages = {"dask_opt." + name.removeprefix("dask_opt.") for name in names}
    assert packages | {"dask_opt"} == set(settings["packages"])
    patterns = ["*.py", ".*", *settings["package-data"]["*"]]
    assert [file for file in files if not any(map(file.match, patterns))] == []
