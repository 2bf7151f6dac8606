"""``python -m dask_opt`` is the ``dask-opt`` command."""

import sys

from dask_opt.workflows.cli import main

if __name__ == "__main__":
    sys.exit(main())
