"""The user's own files that an objective needs, for workers that share no disk with the driver.

They are found by reading import statements. No code of the user's runs in the driver.
"""

import ast
import os
import site
import sys
import sysconfig
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle

from dask_opt import InputError
from dask_opt.workflows.tuning.worker._code_versions import digest, digest_definitions
from dask_opt.workflows.tuning.worker._pickling import ObjectivePickler

MAX_SOURCE_BYTES = 100_000_000


@dataclass(frozen=True)
class SourceFiles:
    """A trial's working directory, and files by folder on the module path and relative name."""

    directory: str
    roots: dict[str, dict[str, bytes]]
    #: The digests of scripts and programs that are not sent, by path.
    outside: dict[str, str] = field(default_factory=dict)

    def digests(self) -> dict[str, str]:
        """A digest of each file by a name that stays when the project's folder is moved."""
        sent = {name: digest(data) for files in self.roots.values() for name, data in files.items()}
        return {**self.outside, **sent}

    def in_place(self, paths: tuple[str, ...]) -> dict[str, str]:
        """The digests of the files that trials read where the user can edit them, by path."""
        return self.outside | {
            os.path.join(root, name): digest(content)
            for root in self.roots.keys() & paths
            for name, content in self.roots[root].items()
        }

    def stale(self, paths: tuple[str, ...]) -> list[str]:
        """The files that are here in another version, so that a copy of their folder is used."""
        return [
            str(path)
            for root in sorted(self.roots.keys() - paths)
            for name, content in self.roots[root].items()
            if os.path.isfile(path := Path(root, name)) and not _has_content(path, content)
        ]

    def install(self, scratch: Path) -> tuple[str | None, tuple[str, ...]]:
        """The working directory and module path on this machine.

        A folder that is here with the same files is used as it is, so that the data beside them
        are found too. Any other is unpacked below `scratch`.
        """
        places = {}
        for index, (root, files) in enumerate(self.roots.items()):
            places[root] = root
            if not all(_has_content(Path(root, name), content) for name, content in files.items()):
                places[root] = str(scratch / str(index))
                for name, content in files.items():
                    path = Path(places[root], name)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content)
                    path.chmod(0o700)
        directory = places.get(self.directory, self.directory)
        return directory if os.path.isdir(directory) else None, tuple(places.values())


def _has_content(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


class SourceCollector:
    """Gathers files, and the modules that they import from `folders` or the user's `sys.path`."""

    def __init__(self, folders: Iterable[Path] = ()) -> None:
        on_path = (Path(entry).absolute() for entry in sys.path)
        self._folders = [*folders, *(folder for folder in on_path if not _is_installed(folder))]
        self.roots: dict[str, dict[str, bytes]] = {}
        self._seen: set[tuple[Path, str]] = set()
        self._size = 0
        # Most imports are of the same few installed packages, which no folder of the user's has.
        self._has = cache(_has_entry)

    def add_file(self, root: Path, path: Path) -> None:
        """Add a file below `root`, and if it is Python, what it imports."""
        files, name = self.roots.setdefault(str(root), {}), str(path.relative_to(root))
        if name in files:
            return
        self._size += path.stat().st_size
        if self._size > MAX_SOURCE_BYTES:
            raise InputError(
                f"{path}: the files sent to the workers may have {MAX_SOURCE_BYTES // 10**6} MB "
                "in all. Put large data where the workers can read it."
            )
        files[name] = path.read_bytes()
        if path.suffix == ".py":
            for module in _imports(files[name], Path(name).parent.parts):
                self.add_module(module, root)
                self._add_from(root, path.parent, module)  # A script sees its own folder.

    def add_module(self, module: str, *first: Path) -> None:
        """Add a module if it is the user's own, looking in `first` before the other folders."""
        if module.partition(".")[0] not in ("dask_opt", ""):
            for folder in [*first, *self._folders]:
                if self._add_from(folder, folder, module):
                    return

    def _add_from(self, root: Path, folder: Path, module: str) -> bool:
        if not self._has(folder, module.partition(".")[0]):
            return False
        path = folder
        for part in module.split("."):
            path = path / part
            if (path / "__init__.py").is_file():
                self._add_package(root, path)
                return True
            if (file := path.parent / f"{part}.py").is_file():
                self.add_file(root, file)
                return True
        return False

    def _add_package(self, root: Path, package: Path) -> None:
        if (root, str(package)) in self._seen or package.name == "dask_opt":
            return
        self._seen.add((root, str(package)))
        # Its Python files alone would hide a working installation on the worker.
        if next(package.rglob("*.so"), None) is None:
            for file in sorted(package.rglob("*.py")):
                if file.is_file():
                    self.add_file(root, file)


def _has_entry(folder: Path, name: str) -> bool:
    return os.path.isdir(folder / name) or os.path.isfile(folder / f"{name}.py")


def parse(source: bytes, name: str = "<source>") -> ast.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(source, name)


@lru_cache(maxsize=2048)  # A process that runs many studies reads the same files for each.
def _imports(source: bytes, package: tuple[str, ...]) -> tuple[str, ...]:
    """The absolute names that a module of `package` may import, inside functions too."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError, RecursionError):
        for node in _statements(parse(source)):
            if isinstance(node, ast.Import):
                names += (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                for alias in node.names:
                    names.append(".".join(filter(None, [*base, node.module, alias.name])))
    return tuple(names)


def _statements(module: ast.Module) -> Iterator[ast.AST]:
    """Like `ast.walk`, but it skips expressions, which are most of a tree and hold no import."""
    waiting: deque[ast.AST] = deque([module])
    while waiting:
        yield (node := waiting.popleft())
        for block in ("body", "handlers", "orelse", "finalbody", "cases"):
            waiting.extend(getattr(node, block, ()))


@cache
def _installation_folders() -> tuple[str, ...]:
    kinds = ("stdlib", "platstdlib", "purelib", "platlib")
    folders = [*map(sysconfig.get_path, kinds), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(map(os.path.realpath, folders))


def _is_installed(path: Path) -> bool:
    path = path.resolve()
    in_library = any(path.is_relative_to(folder) for folder in _installation_folders())
    return in_library or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def pickle_with_sources(
    load: Callable[[], Any], collector: SourceCollector, *, whole_script: bool
) -> tuple[bytes, dict[str, str]]:
    """Pickle a loader, and add the user's modules that it refers to to `collector`.

    The digests of the user's functions and classes that the pickle holds are returned with it.
    """
    pickler = ObjectivePickler(whole_script=whole_script)
    pickled = pickler.pickle_loader(load)
    unfindable = []
    for name in sorted(pickler.modules):
        module = sys.modules.get(name)
        file = getattr(module, "__file__", None)
        if name.partition(".")[0] == "dask_opt" or (file and _is_installed(Path(file))):
            continue
        if not file:
            collector.add_module(name)
        elif root := _root_of(name, Path(file).absolute()):
            collector.add_module(name, root)
        elif file.endswith(".py") and name not in cloudpickle.list_registry_pickle_by_value():
            unfindable.append(module)
    if not unfindable:
        return pickled, digest_definitions(filter(_is_users, pickler.by_value))
    with ExitStack() as stack:  # Loaded from a path, under a name that no import would find.
        for module in unfindable:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return pickle_with_sources(load, collector, whole_script=whole_script)


def _is_users(definition: Any) -> bool:
    file = getattr(sys.modules.get(definition.__module__), "__file__", None)
    return definition.__module__ == "__main__" or bool(file and not _is_installed(Path(file)))


def _root_of(module: str, file: Path) -> Path | None:
    """The folder from which importing `module` finds `file`, if there is one."""
    path = file.parent if file.name == "__init__.py" else file.with_suffix("")
    parts = tuple(module.split("."))
    return path.parents[len(parts) - 1] if path.parts[-len(parts) :] == parts else None
