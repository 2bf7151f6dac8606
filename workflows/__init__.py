"""Everything that runs on a cluster.

These functions share their ``**options``, which match the flags that all commands take:

- ``out``: the run's directory. Running again with the same one resumes.
- ``workers``, ``threads``, ``memory_limit`` and ``resources``: of the local cluster.
- ``client`` or ``scheduler``, with ``tls_ca``, ``tls_cert`` and ``tls_key``: an existing cluster.
- ``dashboard``, ``progress`` and ``json``: the live page, and what is printed.
"""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.runs import JobRecord
    from dask_opt.workflows._interrupts import (
        interrupts_wait_for_imports as interrupts_wait_for_imports,
    )
    from dask_opt.workflows._notebook import display as display
    from dask_opt.workflows._notebook import in_notebook as in_notebook
    from dask_opt.workflows._options import RunKeywords as RunKeywords
    from dask_opt.workflows._options import RunOptions as RunOptions
    from dask_opt.workflows._options import debug_enabled as debug_enabled
    from dask_opt.workflows._options import parse_listen_address as parse_listen_address
    from dask_opt.workflows._output import format_cell as format_cell
    from dask_opt.workflows._output import print_json as print_json
    from dask_opt.workflows._output import print_message as print_message
    from dask_opt.workflows._output import print_table as print_table
    from dask_opt.workflows._output import printable as printable
    from dask_opt.workflows._output import to_json_types as to_json_types
    from dask_opt.workflows._progress import Progress as Progress
    from dask_opt.workflows._thinning import ThinnedHistory as ThinnedHistory
    from dask_opt.workflows.cluster import ClusterError
    from dask_opt.workflows.dashboard import save_report, show_report
    from dask_opt.workflows.jobs import JobsResult
    from dask_opt.workflows.scaling import scale, spectral
    from dask_opt.workflows.sdp import solve_sdp
    from dask_opt.workflows.tuning import ObjectiveError, tune
    from dask_opt.workflows.tuning.worker import RunningTrial, current_trial
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "ClusterError",
    "JobRecord",
    "JobsResult",
    "ObjectiveError",
    "RunningTrial",
    "current_trial",
    "save_report",
    "scale",
    "show_report",
    "solve_sdp",
    "spectral",
    "tune",
]
