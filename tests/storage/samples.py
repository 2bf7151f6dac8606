"""One small matrix in every format, written by the field's own libraries where they can."""

import gzip
import io
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from scipy import sparse

from dask_opt.storage import Bins

BINS = Bins.regular(["chr1", "chr2", "chrX"], [11_500, 7_000, 3_200], resolution=1000)


def random_matrix(shape=(23, 17), density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < density))


def contact_map(seed=0):
    """Symmetric counts on `BINS`, with a full diagonal but for one empty bin."""
    n = len(BINS)
    upper = np.triu(np.random.default_rng(seed).poisson(0.8, (n, n))) + np.eye(n)
    upper[5], upper[:, 5] = 0, 0
    return sparse.csr_array(upper + np.triu(upper, 1).T)


def assert_same(found, expected):
    assert isinstance(found, sparse.csr_array) and found.dtype == np.float64
    fresh = sparse.csr_array((found.data, found.indices, found.indptr), shape=found.shape)
    assert fresh.has_canonical_format
    dense = expected.toarray() if sparse.issparse(expected) else np.asarray(expected)
    assert found.shape == dense.shape and found.nnz == np.count_nonzero(dense)
    np.testing.assert_array_equal(found.toarray(), dense)


def market_bytes(matrix, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **options)
    return buffer.getvalue()


def archive_bytes(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return gzip.compress(buffer.getvalue(), mtime=0)


def write_archive(path, matrix):
    members = {"m/m_b.mtx": market_bytes(np.ones((3, 1))), "m/m.mtx": market_bytes(matrix)}
    path.write_bytes(archive_bytes(members))


def write_matlab73(path, matrix, *, dense=False):
    """The layout that MATLAB gives the collection's struct."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if dense:
            file["Problem/A"] = matrix.toarray().T
        else:
            columns, group = matrix.tocsc(), file.create_group("Problem/A")
            group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            group["data"] = columns.data
            group["ir"], group["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")
        file["Problem/b"] = np.ones((2, matrix.shape[0]))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_anndata(path, matrix):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(sparse.csr_matrix(matrix))
    if path.suffix == ".h5ad":
        data.write_h5ad(path)
    else:
        anndata.io.write_elem(zarr.open_group(path, mode="w", zarr_format=2), "/", data)


def bin_table():
    import pandas as pd

    chrom = np.array(BINS.names)[BINS.chrom]
    return pd.DataFrame({"chrom": chrom, "start": BINS.start, "end": BINS.end})


def write_cooler(path, matrix, *, square=False):
    cooler = pytest.importorskip("cooler")
    stored = (matrix if square else sparse.triu(matrix, format="csr")).tocoo()
    pixels = {"bin1_id": stored.row, "bin2_id": stored.col, "count": stored.data.astype(int)}
    cooler.create_cooler(
        str(path), bin_table(), pixels, symmetric_upper=not square, triucheck=False, mode="a"
    )


def write_hic(path, matrix):
    """hictkpy needs pyarrow to write, so this is its file of ``contact_map()``, kept as it is."""
    pytest.importorskip("hictkpy")
    shutil.copy(Path(__file__).parent / "fixtures" / "contact_map.hic", path)


def triplet_text(matrix, *, base=0, step=1, separator="\t", seed=0):
    """The entries, in no order."""
    entries = sparse.coo_array(matrix)
    lines = [
        separator.join([str(i * step + base), str(j * step + base), repr(float(value))]) + "\n"
        for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)
    ]
    return "".join(np.random.default_rng(seed).permutation(lines))


def write_hicpro(path, matrix, *, complete=False):
    path.write_text(triplet_text(matrix if complete else sparse.triu(matrix), base=1))
    places = zip(BINS.chrom, BINS.start, BINS.end, strict=True)
    lines = [f"{BINS.names[c]}\t{a}\t{b}\t{k}\n" for k, (c, a, b) in enumerate(places, 1)]
    path.with_name(f"{path.stem}_abs.bed").write_text("".join(lines))


def _problem(matrix):
    return {"Problem": {"title": "test", "b": np.ones((4, 4)), "A": matrix, "aux": {"id": 3}}}


#: File name -> a function that writes any real matrix there.
GENERAL = {
    "a.mtx": lambda path, a: path.write_bytes(market_bytes(a)),
    "dense.mtx": lambda path, a: path.write_bytes(market_bytes(a.toarray())),
    "a.mtx.gz": lambda path, a: path.write_bytes(gzip.compress(market_bytes(a), mtime=0)),
    "a.tar.gz": write_archive,
    "a.rb": lambda path, a: scipy.io.hb_write(path, sparse.csc_matrix(a)),
    "a.mat": lambda path, a: scipy.io.savemat(path, _problem(a)),
    "zipped.mat": lambda path, a: scipy.io.savemat(path, _problem(a), do_compression=True),
    "dense.mat": lambda path, a: scipy.io.savemat(path, {"C": a.toarray(), "n": 3}),
    "v73.mat": write_matlab73,
    "dense73.mat": lambda path, a: write_matlab73(path, a, dense=True),
    "csr.npz": lambda path, a: sparse.save_npz(path, a),
    "csc.npz": lambda path, a: sparse.save_npz(path, a.tocsc(), compressed=False),
    "coo.npz": lambda path, a: sparse.save_npz(path, a.tocoo()),
    "bsr.npz": lambda path, a: sparse.save_npz(path, a.tobsr()),
    "dia.npz": lambda path, a: sparse.save_npz(path, a.todia()),
    "dense.npz": lambda path, a: np.savez(path, a.toarray()),
    "a.npy": lambda path, a: np.save(path, a.toarray()),
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a.toarray().astype(">f8"))),
    "a.csv": lambda path, a: np.savetxt(path, a.toarray(), delimiter=","),
    "a.txt": lambda path, a: np.savetxt(path, a.toarray(), header="a comment"),
    "a.h5ad": write_anndata,
    "anndata.zarr": write_anndata,
}
#: The same for a symmetric matrix on `BINS`, most of which store a triangle.
SYMMETRIC = {
    "lower.mtx": lambda path, a: path.write_bytes(market_bytes(a, symmetry="symmetric")),
    "half.mtx": lambda path, a: path.write_bytes(market_bytes(a.toarray(), symmetry="symmetric")),
    "a.cool": write_cooler,
    "square.cool": lambda path, a: write_cooler(path, a, square=True),
    "a.mcool": lambda path, a: write_cooler(f"{path}::/resolutions/1000", a),
    "a.hic": write_hic,
    "a.matrix": write_hicpro,
    "complete.matrix": lambda path, a: write_hicpro(path, a, complete=True),
    "chr7_1kb.RAWobserved": lambda path, a: path.write_text(
        triplet_text(sparse.triu(a), step=1000)
    ),
}
NAMES = [*GENERAL, *SYMMETRIC]


def write_sample(folder, name):
    """The path of a new sample, and the matrix in it."""
    matrix = random_matrix() if name in GENERAL else contact_map()
    (GENERAL | SYMMETRIC)[name](folder / name, matrix)
    return folder / name, matrix
