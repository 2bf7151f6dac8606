"""The functions and classes of the user's script, put where `pickle` looks for them.

They reach a trial by value. But `pickle` writes them by name, as ``__main__.Net``, and a trial's
``__main__`` is not the script. So they are added to it, and to that of each process that
`multiprocessing` starts afresh. The script itself is never run again.
"""

import functools
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

_IN_NEW_PROCESS = (
    f"import sys; sys.path[:] = path; from {__name__} import ScriptDefinitions; "
    "ScriptDefinitions({}, pickles).install()"
)


@dataclass
class ScriptDefinitions:
    #: Those that the objective refers to, by name.
    loaded: dict[str, Any]
    #: Pickled dicts of others, each after its names. A saved model may yet ask for them.
    pickles: list[tuple[list[str], bytes]] = field(default_factory=list)

    def install(self) -> None:
        if not self.loaded and not self.pickles:
            return
        from multiprocessing import spawn

        vars(sys.modules["__main__"]).update(self.loaded, __getattr__=self._load)
        # `multiprocessing` has no hook for the start of a process. This is what it sends one first.
        if usual := getattr(spawn, "get_preparation_data", None):
            spawn.get_preparation_data = lambda name: {**usual(name), "dask_opt": self}

    def _load(self, name: str) -> Any:
        for index, (names, pickled) in enumerate(self.pickles):
            if name in names:
                found = pickle.loads(pickled)
                del self.pickles[index]
                self.loaded.update(found)
                vars(sys.modules["__main__"]).update(found)
                return found[name]
        raise AttributeError(f"module '__main__' has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickling installs it. The module path is set first, since it may not have been yet."""
        from dask_opt.workflows.tuning.worker._pickling import pickle_definitions

        pickles = [pickle_definitions(self.loaded), *self.pickles]
        return exec, (_IN_NEW_PROCESS, {"path": sys.path, "pickles": pickles})


def load_in_script(load: Callable[[], Any], definitions: ScriptDefinitions) -> Any:
    definitions.install()
    return load()


def cached_again(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
