"""The study of a search, in the format of `tune`'s. Without a directory, nothing is kept."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dask_opt import InputError
from dask_opt.storage.runs import (
    Recommendation,
    StudyMeta,
    StudyWriter,
    Trial,
    claim_directory,
)

#: The entry of a study's settings that holds a digest of each thing that its scores depend on.
FINGERPRINTS = "fingerprints"
_DIFFERENCES = {
    "data": "other data",
    "folds": "other folds (a splitter that shuffles needs a random_state)",
    "fit parameters": "other fit parameters",
    "estimator": "another estimator",
    "scoring": "another scoring, refit, error_score or return_train_score",
    "space": "another space",
}


class SearchStudy:
    """What an earlier search left, and where this one records its trials."""

    def __init__(self, seed: int, writer: StudyWriter | None = None) -> None:
        self._writer = writer
        saved = writer.meta() if writer else {}
        self.seed: int = saved.get("seed", seed)
        self.optimizer_state = saved.get("optimizer_state")
        self.trials = list(writer.trials()) if writer else []

    def add(self, trials: Sequence[Trial], optimizer_state: dict[str, Any]) -> None:
        if self._writer:
            self._writer.write({"optimizer_state": optimizer_state}, trials)

    def update(self, trial: Trial) -> None:
        if self._writer:
            self._writer.update([trial])

    def end(self, reason: str, best: Trial | None = None) -> None:
        if self._writer:
            choice = None
            if best and best.value is not None:
                choice = Recommendation(trial=best.number, params=best.params, value=best.value)
            self._writer.write({"ended": reason, "recommended": asdict(choice) if choice else None})


@contextmanager
def open_study(directory: Path, meta: StudyMeta) -> Iterator[SearchStudy]:
    """Begin the study that `meta` describes, or resume it if its scores still hold."""
    with claim_directory(directory, "tune"), StudyWriter(directory) as writer:
        saved = writer.meta()
        if saved and FINGERPRINTS not in saved["settings"]:
            raise InputError(f"{directory} holds a study of tune. Choose another out.")
        if saved and not _has_results(saved, writer):
            writer.clear()
            saved = {}
        if saved and (difference := _difference(saved, meta)):
            raise InputError(
                f"{directory} holds a study made with {difference}. Choose another out."
            )
        starts = [*saved.get("run_starts", ()), time.time()]
        seed = saved.get("seed", meta["seed"])
        writer.write(
            meta | {"seed": seed, "run_starts": starts, "ended": None, "recommended": None}
        )
        yield SearchStudy(seed, writer)


def _has_results(saved: StudyMeta, writer: StudyWriter) -> bool:
    """If not, the search was misconfigured, and whoever has mended it can use the same `out`."""
    return saved.get("ended") != "failing" and any(t.state.finished for t in writer.trials())


def _difference(saved: StudyMeta, meta: StudyMeta) -> str | None:
    before, now = saved["settings"][FINGERPRINTS], meta["settings"][FINGERPRINTS]
    changed = [name for name in _DIFFERENCES if before.get(name) != now[name]]
    if "space" not in changed and json.dumps(saved["space"]) != json.dumps(meta["space"]):
        changed.append("space")
    if "data" in changed and "folds" in changed:  # The folds follow from the data.
        changed.remove("folds")
    return " and ".join(_DIFFERENCES[name] for name in changed) or None
