"""The job runner behind every solver command."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.jobs._fingerprint import fingerprint as fingerprint
    from dask_opt.workflows.jobs._job import Job as Job
    from dask_opt.workflows.jobs._job import JobContext as JobContext
    from dask_opt.workflows.jobs._output_names import output_name as output_name
    from dask_opt.workflows.jobs._result import JobsResult as JobsResult
    from dask_opt.workflows.jobs._runner import run_jobs as run_jobs
    from dask_opt.workflows.jobs._summary import print_job_messages as print_job_messages
    from dask_opt.workflows.jobs._summary import print_records as print_records
    from dask_opt.workflows.jobs._summary import print_tally as print_tally
else:
    __getattr__, __dir__ = lazy_exports(__name__)
