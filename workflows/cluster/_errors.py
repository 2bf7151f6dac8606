"""The error of a cluster, apart from Dask so that the command line can name it cheaply."""


class ClusterError(RuntimeError):
    """The cluster cannot be reached, was lost, or cannot run this version of dask-opt."""
