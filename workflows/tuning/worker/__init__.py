"""What runs beside a trial: on its worker, and in its own process."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.tuning.worker._objective import Objective as Objective
    from dask_opt.workflows.tuning.worker._objective import Packer as Packer
    from dask_opt.workflows.tuning.worker._running_trial import RunningTrial as RunningTrial
    from dask_opt.workflows.tuning.worker._running_trial import StoppingRule as StoppingRule
    from dask_opt.workflows.tuning.worker._running_trial import current_trial as current_trial
    from dask_opt.workflows.tuning.worker._trial_process import Interrupted as Interrupted
    from dask_opt.workflows.tuning.worker._trial_process import LoadError as LoadError
    from dask_opt.workflows.tuning.worker._trial_process import TrialProcess as TrialProcess
    from dask_opt.workflows.tuning.worker._worker_plugin import Order as Order
    from dask_opt.workflows.tuning.worker._worker_plugin import Station as Station
    from dask_opt.workflows.tuning.worker._worker_plugin import Sweeper as Sweeper
    from dask_opt.workflows.tuning.worker._worker_plugin import count_slots as count_slots
else:
    __getattr__, __dir__ = lazy_exports(__name__)
