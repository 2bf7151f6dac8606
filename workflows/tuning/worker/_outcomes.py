"""The driver's side of what a trial's task sends back: its files and its warnings."""

import re
from dataclasses import replace

from dask_opt.storage.runs import Trial
from dask_opt.workflows import print_message
from dask_opt.workflows.tuning.worker._trial_folders import TrialFolders
from dask_opt.workflows.tuning.worker._trial_process import with_warnings
from dask_opt.workflows.tuning.worker._worker_plugin import TrialOutcome

_SHOWN_WARNINGS = 10


class OutcomeReceiver:
    def __init__(self, folders: TrialFolders | None) -> None:
        self._folders = folders
        self._shown: set[str] = set()

    def receive(self, outcome: TrialOutcome) -> Trial:
        """Save the files, show each kind of warning once, and return the trial."""
        trial, warnings = outcome.trial, list(outcome.warnings)
        try:
            if outcome.files and self._folders:
                self._folders.save(trial.number, outcome.files)
        except OSError as error:  # Its result is still worth keeping.
            warnings.append(f"its files could not be saved: {error}")
            trial = replace(trial, output=with_warnings(trial.output, warnings[-1:]))
        for text in warnings:
            kind = re.sub(r"-?\d[\d.e+-]*", "0", text)[:40]
            if kind not in self._shown and len(self._shown) < _SHOWN_WARNINGS:
                self._shown.add(kind)
                print_message(f"Warning: trial {trial.number}: {text}.")
        return trial
