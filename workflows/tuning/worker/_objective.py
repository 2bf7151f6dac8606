"""An objective packed for the workers, from a callable, a function's name or a command."""

import ast
import os
import pickle
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from dask_opt import InputError
from dask_opt.bayes import Categorical, Ordinal, Space
from dask_opt.workflows.tuning.worker._callables import (
    NamedChoices,
    Objective,
    ObjectReference,
    load_callable,
    load_function,
    load_with_choices,
)
from dask_opt.workflows.tuning.worker._code_versions import (
    FileWatch,
    describe_constant,
    digest,
    list_names,
)
from dask_opt.workflows.tuning.worker._command import Command
from dask_opt.workflows.tuning.worker._command_line import CommandLine, as_argument
from dask_opt.workflows.tuning.worker._devices import DeviceNeed, gpus_in
from dask_opt.workflows.tuning.worker._memory import WorkerMemory
from dask_opt.workflows.tuning.worker._printed_result import check_pattern
from dask_opt.workflows.tuning.worker._source_files import (
    SourceCollector,
    SourceFiles,
    parse,
    pickle_with_sources,
)
from dask_opt.workflows.tuning.worker._trial_folders import TrialFolders
from dask_opt.workflows.tuning.worker._trial_process import ProcessOptions

_REFERENCE = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_SCRIPT_SUFFIXES = {".py", ".sh", ".r", ".jl", ".js", ".pl", ".rb", ".lua", ".m"}
_SYSTEM_FOLDERS = ("/usr/", "/bin/", "/sbin/")
#: All runs on a worker share its limit.
_MEMORY_OF: WeakKeyDictionary[Any, WorkerMemory] = WeakKeyDictionary()


@dataclass(frozen=True)
class PackedObjective:
    """All that a worker needs to run trials. It holds only bytes and text."""

    description: str
    #: The pickle of a function of no arguments that returns the objective.
    loader: bytes
    sources: SourceFiles
    timeout: float | None = None
    memory_limit: int | None = None
    #: Where trials' own files end up. Without it they last as long as the scratch space.
    folders: TrialFolders | None = None
    argv: tuple[str, ...] = ()
    #: The Dask resources that each trial holds.
    resources: Mapping[str, float] = field(default_factory=dict)
    #: A digest of each file, function and class of the user's that it is made of, by name.
    code: dict[str, str] = field(default_factory=dict)

    def prepare(self, scratch: Path) -> ProcessOptions:
        """Prepare to run here, unpacking below `scratch` the files that this machine lacks."""
        directory, paths = self.sources.install(scratch)
        memory = devices = None
        if worker := _current_worker():
            if limit := getattr(getattr(worker, "memory_manager", None), "memory_limit", None):
                memory = _MEMORY_OF.setdefault(worker, WorkerMemory(limit))
            if gpus := gpus_in(self.resources):
                of_worker = gpus_in(getattr(worker.state, "total_resources", {}))
                devices = DeviceNeed(gpus, of_worker, worker.scheduler.address)
        warnings = []
        if stale := self.sources.stale(paths):
            warnings.append(
                f"its worker has another version of {list_names(stale)}, so it ran in a temporary "
                "copy of the files with which the run began"
            )
        return ProcessOptions(
            self.loader,
            directory,
            paths,
            timeout=self.timeout,
            memory_limit=self.memory_limit,
            trials_folder=str(scratch / "trials"),
            argv=self.argv,
            worker_memory=memory,
            devices=devices,
            watch=FileWatch(self.sources.in_place(paths)),
            warnings=tuple(warnings),
        )


def _current_worker() -> Any:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


class ObjectivePacker:
    """Packs an objective that runs in `folder`, with the `files` there that these globs match."""

    def __init__(self, folder: Path, files: Iterable[str] = ()) -> None:
        self._folder, self._collector = folder, SourceCollector([folder])
        self._choices: NamedChoices = {}
        self._outside: dict[str, str] = {}
        for pattern in files:
            if not pattern.strip("./") or Path(pattern).is_absolute() or ".." in pattern:
                raise InputError(f"{pattern!r} must name files below {folder}")
            try:
                matches = [f for path in folder.glob(pattern) for f in (path, *path.rglob("*"))]
            except (ValueError, OSError) as error:
                raise InputError(
                    f"{pattern!r:.60} is no pattern of file names: {error!s:.80}"
                ) from None
            if not matches:
                raise InputError(f"{pattern!r} matches no file in {folder}")
            for file in filter(Path.is_file, sorted(matches)):
                self._collector.add_file(folder, file)

    def add_choices(self, space: Space, *, from_file: bool = False) -> None:
        """Send the objects of named choices along. A file writes ``{ object = "module:name" }``."""
        self._choices = choices = space.named_objects()
        for parameter, named in choices.items() if from_file else ():
            for name, value in named.items():
                if isinstance(value, dict) and "object" in value:
                    try:
                        named[name] = self._refer_to(value)
                    except InputError as error:
                        raise InputError(f"space.{parameter}.choices.{name}: {error}") from None

    def callable(self, function: Callable[..., Any]) -> PackedObjective:
        named = getattr(function, "func", function)
        description = getattr(named, "__qualname__", type(named).__qualname__)
        load = partial(load_callable, function)
        packed = self._pack(description, load, self._choices, whole_script=True)
        return replace(packed, argv=tuple(sys.argv))

    def function(self, reference: str, args: Mapping[str, Any]) -> PackedObjective:
        if not _REFERENCE.fullmatch(reference):
            raise InputError(f"{reference!r} must be MODULE:FUNCTION, such as 'train:loss'")
        self._add_module_of(reference)
        description = f"{reference} {dict(args)}" if args else reference
        return self._pack(description, partial(load_function, reference, args), self._choices)

    def command(
        self, words: Sequence[str], space: Space, pattern: str | None = None
    ) -> PackedObjective:
        choices = {
            parameter: {
                name: name if (value := as_argument(each)) is None else value
                for name, each in named.items()
            }
            for parameter, named in space.named_objects().items()
        }
        line = CommandLine(tuple(words), {name: _condition(space, name) for name in space.names})
        try:
            line.check(_values_to_format(space, choices))
            if pattern is not None:
                check_pattern(pattern)
        except ValueError as error:
            raise InputError(str(error)) from None
        for before, word in zip(["", *words], words, strict=False):
            path = self._folder / word
            script = not before or path.suffix.lower() in _SCRIPT_SUFFIXES
            inside = not Path(word).is_absolute() and ".." not in Path(word).parts
            if before == "-m" and word.replace(".", "_").isidentifier():
                self._collector.add_module(word)
            elif script and inside and os.path.isfile(path):
                self._collector.add_file(self._folder, path)
            elif script:
                self._watch(path if before or os.sep in word else Path(shutil.which(word) or path))
        description = " ".join(words) + (f" (pattern {pattern})" if pattern else "")
        return self._pack(description, Command(line, pattern).load, choices)

    def _watch(self, path: Path) -> None:
        """Note the version of a script or program that is not sent, and of what it imports."""
        path = Path(os.path.abspath(path))
        is_python = re.fullmatch(r"python[\d.]*", path.name)
        if os.path.isfile(path) and not is_python and not str(path).startswith(_SYSTEM_FOLDERS):
            collector = SourceCollector()
            with suppress(InputError, OSError):
                collector.add_file(path.parent, path)
            self._outside |= SourceFiles("", collector.roots).in_place(tuple(collector.roots))

    def _refer_to(self, table: dict[str, Any]) -> ObjectReference:
        reference = table["object"]
        if len(table) > 1 or not isinstance(reference, str) or not _REFERENCE.fullmatch(reference):
            raise InputError(f'write {{ object = "MODULE:NAME" }} and no more, not {table!r:.60}')
        self._add_module_of(reference)
        return ObjectReference(reference)

    def _add_module_of(self, reference: str) -> None:
        module, _, name = reference.partition(":")
        _check_defines(_find_module(module, self._folder), name.partition(".")[0])
        self._collector.add_module(module)
        self._collector.roots.setdefault(str(self._folder), {})

    def _pack(
        self,
        description: str,
        load: Callable[[], Objective],
        choices: NamedChoices,
        whole_script: bool = False,
    ) -> PackedObjective:
        what = "the objective, or one of the named choices," if choices else "the objective"
        try:
            loader, code = pickle_with_sources(
                partial(load_with_choices, load, choices) if choices else load,
                self._collector,
                whole_script=whole_script,
            )
        except InputError:
            raise
        except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
            raise InputError(
                f"{what} cannot be sent to the workers: {error}. "
                "Open files, locks and connections inside it."
            ) from None
        sources = SourceFiles(str(self._folder), self._collector.roots, self._outside)
        for parameter, named in choices.items():
            plain = {
                n: e.reference if isinstance(e, ObjectReference) else e for n, e in named.items()
            }
            code[f"the choices of {parameter}"] = digest(describe_constant(plain).encode())
        return PackedObjective(description, loader, sources, code=code | sources.digests())


def _condition(space: Space, name: str) -> object:
    """When a parameter is active, in plain values that a trial's process loads without NumPy."""
    condition = space.conditions.get(name)
    return condition and {parent: sorted(map(int, each)) for parent, each in condition.items()}


def _values_to_format(space: Space, named: NamedChoices) -> dict[str, list[Any]]:
    """For each parameter, values of every type that it may have."""
    return {
        name: list(named[name].values())
        if name in named
        else list(each.choices)
        if isinstance(each, Categorical | Ordinal)
        else [each.low]
        for name, each in space.parameters.items()
    }


def _find_module(module: str, folder: Path) -> Path | None:
    """The file of a module, found without importing it. None if it has no source."""
    top, *rest = module.split(".")
    spec = PathFinder.find_spec(top, [str(folder)])
    if spec is None or spec.origin is None:  # A bare folder yields to an installed package.
        spec = (find_spec(top) if top != "__main__" else None) or spec
    if top == "dask_opt":  # Its subpackages may be installed from other folders.
        try:
            spec, rest = find_spec(module), []
        except ImportError:
            spec = None
    for part in rest:
        if spec is None or spec.submodule_search_locations is None:
            spec = None
            break
        spec = PathFinder.find_spec(part, list(spec.submodule_search_locations))
    if spec is None:
        hint = ". Leave out '.py'" if module.endswith(".py") else ""
        raise InputError(
            f"no module {module!r} is in {folder} or installed for {sys.executable}{hint}"
        )
    return Path(spec.origin) if spec.origin and spec.origin.endswith(".py") else None


def _check_defines(file: Path | None, name: str) -> None:
    """Refuse a module that cannot be Python, or certainly lacks `name`."""
    if file is None or not file.is_file():
        return
    try:
        tree = parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError) as error:
        line, cause = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise InputError(f"{file}, line {line}: {cause}") from None
    words = {
        getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")
    }
    if words.isdisjoint({name, "*", "__getattr__", "globals", "exec"}):
        defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        raise InputError(f"{file} defines no {name!r}; its functions are {defined[:20]}")
