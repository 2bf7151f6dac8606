"""Spectral clustering of Spambase beside scikit-learn's, on one thread.

python -m benchmarks.scaling_spectral
"""

import warnings
from functools import partial

from sklearn.cluster import SpectralClustering
from threadpoolctl import threadpool_limits

from benchmarks.common import data_dir, print_table, timed
from dask_opt.scaling import spectral_clustering
from dask_opt.storage import read_table
from dask_opt.workflows.scaling._spectral import agreement, transformed

#: The raw columns at two of the thesis's widths, then logarithms. None is the default width.
CASES = [("none", 10), ("none", 20), ("log", None), ("log", 20)]


def rows():
    table = read_table(data_dir() / "tables" / "spambase.data", label=-1)
    spectral_clustering(table.values[:700], 2)
    for transform, sigma in CASES:
        points = transformed(table.values, transform)
        seconds, ours = timed(partial(spectral_clustering, points, 2, sigma=sigma))
        # Its default eigensolver, ARPACK, factorises the dense Laplacian.
        model = SpectralClustering(2, gamma=ours.sigma**-2, eigen_tol=1e-4, random_state=0)
        their_seconds, theirs = timed(partial(model.fit_predict, points))
        yield [
            *(transform, ours.sigma, f"{ours.nonzeros:,}"),
            *(*agreement(table.labels, ours.labels).values(), seconds),
            *(*agreement(table.labels, theirs).values(), their_seconds),
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scores = ["accuracy", "ARI", "seconds"]
    with threadpool_limits(1):
        print_table(
            ["columns", "σ", "nonzeros", *scores, *(f"sklearn {s}" for s in scores)], rows()
        )
