"""What runs beside a trial: on its worker, and in its own process."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.tuning.worker._code_versions import list_names as list_names
    from dask_opt.workflows.tuning.worker._objective import ObjectivePacker as ObjectivePacker
    from dask_opt.workflows.tuning.worker._objective import PackedObjective as PackedObjective
    from dask_opt.workflows.tuning.worker._outcomes import OutcomeReceiver as OutcomeReceiver
    from dask_opt.workflows.tuning.worker._running_trial import RunningTrial as RunningTrial
    from dask_opt.workflows.tuning.worker._running_trial import StoppingRule as StoppingRule
    from dask_opt.workflows.tuning.worker._running_trial import current_trial as current_trial
    from dask_opt.workflows.tuning.worker._running_trial import curve_level as curve_level
    from dask_opt.workflows.tuning.worker._trial_folders import (
        set_aside_folders as set_aside_folders,
    )
    from dask_opt.workflows.tuning.worker._trial_folders import trial_folders as trial_folders
    from dask_opt.workflows.tuning.worker._trial_process import EXIT_SECONDS as EXIT_SECONDS
    from dask_opt.workflows.tuning.worker._trial_process import (
        ObjectiveLoadError as ObjectiveLoadError,
    )
    from dask_opt.workflows.tuning.worker._trial_process import TrialInterrupted as TrialInterrupted
    from dask_opt.workflows.tuning.worker._trial_process import TrialProcess as TrialProcess
    from dask_opt.workflows.tuning.worker._worker_plugin import CleanupPlugin as CleanupPlugin
    from dask_opt.workflows.tuning.worker._worker_plugin import TrialOutcome as TrialOutcome
    from dask_opt.workflows.tuning.worker._worker_plugin import TrialProcessPool as TrialProcessPool
    from dask_opt.workflows.tuning.worker._worker_plugin import TrialProgress as TrialProgress
    from dask_opt.workflows.tuning.worker._worker_plugin import TrialTask as TrialTask
    from dask_opt.workflows.tuning.worker._worker_plugin import count_slots as count_slots
else:
    __getattr__, __dir__ = lazy_exports(__name__)
