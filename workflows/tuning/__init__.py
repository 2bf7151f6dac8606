"""The driver's side of a tuning run."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.tuning._compare import compare as compare
    from dask_opt.workflows.tuning._experiment_file import Comparison as Comparison
    from dask_opt.workflows.tuning._experiment_file import read_experiment as read_experiment
    from dask_opt.workflows.tuning._misses import nearest_misses as nearest_misses
    from dask_opt.workflows.tuning._settings import validate as validate
    from dask_opt.workflows.tuning._summary import print_summary as print_summary
    from dask_opt.workflows.tuning._summary import print_trial as print_trial
    from dask_opt.workflows.tuning._tune import ObjectiveError as ObjectiveError
    from dask_opt.workflows.tuning._tune import run_experiment as run_experiment
    from dask_opt.workflows.tuning._tune import tune as tune
else:
    __getattr__, __dir__ = lazy_exports(__name__)
