"""Getting a cluster, local or the user's own, and noticing when it is lost."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.cluster._connect import cluster_map as cluster_map
    from dask_opt.workflows.cluster._connect import connect as connect
    from dask_opt.workflows.cluster._connect import gather as gather
    from dask_opt.workflows.cluster._demand import Demand as Demand
    from dask_opt.workflows.cluster._errors import ClusterError as ClusterError
    from dask_opt.workflows.cluster._health import ensure_connected as ensure_connected
    from dask_opt.workflows.cluster._health import worker_count as worker_count
    from dask_opt.workflows.cluster._local_cluster import local_worker_count as local_worker_count
    from dask_opt.workflows.cluster._local_cluster import parse_memory_limit as parse_memory_limit
    from dask_opt.workflows.cluster._local_cluster import thread_environment as thread_environment
    from dask_opt.workflows.cluster._pickled_call import PickledCall as PickledCall
    from dask_opt.workflows.cluster._restarts import OutlivedWorkers as OutlivedWorkers
    from dask_opt.workflows.cluster._restarts import RestartLimit as RestartLimit
    from dask_opt.workflows.cluster._restarts import RestartWatch as RestartWatch
    from dask_opt.workflows.cluster._restarts import StrandedTasks as StrandedTasks
    from dask_opt.workflows.cluster._trusted_hosts import is_loopback as is_loopback
    from dask_opt.workflows.cluster._trusted_hosts import is_trusted_request as is_trusted_request
else:
    __getattr__, __dir__ = lazy_exports(__name__)
