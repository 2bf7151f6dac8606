"""The solver's state on disk, from which a killed driver goes on."""

import time
import zipfile
from pathlib import Path

import numpy as np

from dask_opt import InputError
from dask_opt.scaling import SolverState
from dask_opt.storage import atomic_path

FORMAT_VERSION = 1
#: The largest share of a solve's time that writing checkpoints may take.
TIME_SHARE = 0.05


class Checkpoint:
    """A file of numbers and vectors. `key` is a digest of the matrix and the settings."""

    def __init__(self, path: Path, key: str) -> None:
        self.path, self._key = path, key
        self._due = 0.0

    def load(self) -> SolverState | None:
        """The saved state. One that is damaged, or of another solve, counts as none."""
        try:
            with np.load(self.path, allow_pickle=False) as file:
                state = {name: file[name] for name in file.files}
            version, key = int(state.pop("format_version")), str(state.pop("key"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: this checkpoint has format version {version}, and this dask-opt "
                f"reads up to version {FORMAT_VERSION}. Upgrade dask-opt, or delete the file."
            )
        if key != self._key:
            return None
        values = {name: array if array.ndim else array.item() for name, array in state.items()}
        return SolverState(values.pop("iteration"), values)

    def save(self, state: SolverState) -> None:
        """Write `state`, unless the last write was too recent for `TIME_SHARE`."""
        started = time.monotonic()
        if started < self._due:
            return
        values = {"iteration": state.iteration, **state.variables}
        with atomic_path(self.path) as scratch:
            np.savez(scratch, format_version=FORMAT_VERSION, key=self._key, **values)
        self._due = started + (time.monotonic() - started) / TIME_SHARE

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
