import h5py
import numpy as np
import pytest
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import convert_matrix, load_matrix, read_matrix
from tests.storage.samples import GENERAL, assert_same, random_matrix


def boeing(path, layout, values, kind="RUA"):
    """A 2 x 2 diagonal matrix."""
    formats = f"{'(3I4)':16}{'(2I4)':16}{layout}"
    path.write_text(
        f"title\n3 1 1 1 0\n{kind} 2 2 2 0\n{formats}\n   1   2   3\n   1   2\n{values}\n"
    )
    return path


@pytest.mark.parametrize(
    ("layout", "values"),
    [
        ("(1P2F12.4)", "     15.0000    250.0000"),
        ("(-1P,2F12.4)", "      0.1500      2.5000"),
        ("(1P,2E12.4)", "  1.5000E+00    250.0000"),
        ("(1P,2(1X,E11.4))", "  1.5000E+00  2.5000D+01"),
        ("(2F12.4)", "       15000      250000"),
        ("(1P2F8.2)", "    1500   25000"),
        ("(2E12.4)", "   15000E+00    25000E+1"),
        ("(2E12.4)", "  0.1500E 01  0.2500E 02"),
        ("(2D10.4)", "0.1500D 010.2500D 02"),
        ("(2E12.4)", "   0.1500+01    250.0-01"),
        ("(2F4.0)", " 1.5  25"),
        ("(2E25.16)", "1.5 25.0"),
    ],
)
def test_values_are_read_as_their_fortran_format_defines_them(tmp_path, layout, values):
    assert_same(read_matrix(boeing(tmp_path / "a.rua", layout, values)), np.diag([1.5, 25]))


def test_numbers_outside_their_fields_are_refused_where_the_format_would_change_them(tmp_path):
    with pytest.raises(InputError, match="line 7: '15' is ambiguous"):
        read_matrix(boeing(tmp_path / "a.rua", "(2E25.16)", "15 25"))


@pytest.mark.parametrize(
    "name", ["a.mtx", "a.tar.gz", "a.mat", "zipped.mat", "v73.mat", "csr.npz", "a.npy"]
)
def test_complex_entries_are_read_as_absolute_values_when_asked(name, tmp_path):
    matrix = random_matrix() + 1j * random_matrix(seed=1)
    GENERAL[name](tmp_path / name, matrix)
    loaded = load_matrix(tmp_path / name, complex_as_absolute=True)
    np.testing.assert_allclose(loaded.matrix.toarray(), abs(matrix).toarray(), rtol=1e-14)
    assert "absolute values" in loaded.reading


def test_matlabs_own_complex_type_and_harwell_boeings_are_read(tmp_path):
    GENERAL["v73.mat"](tmp_path / "a.mat", sparse.csr_array(np.eye(2)))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        del file["Problem/A/data"]
        file["Problem/A/data"] = np.array([(3, 4), (0, -2)], [("real", "f8"), ("imag", "f8")])
    boeing(tmp_path / "a.cua", "(4F4.1)", " 3.0 4.0 0.0-2.0", "CUA")
    for name in ("a.mat", "a.cua"):
        assert_same(read_matrix(tmp_path / name, complex_as_absolute=True), np.diag([5, 2]))
        with pytest.raises(InputError, match=r"complex.*--abs"):
            read_matrix(tmp_path / name)


@pytest.mark.parametrize("symmetry", ["hermitian", "skew-symmetric"])
def test_repeated_complex_entries_add_up_before_their_size_is_taken(tmp_path, symmetry):
    path = tmp_path / "a.mtx"
    path.write_text(
        f"%%MatrixMarket matrix coordinate complex {symmetry}\n2 2 2\n2 1 3 0\n2 1 0 4\n"
    )
    store = convert_matrix(path, tmp_path / "a.zarr", complex_as_absolute=True)
    assert_same(store.read(), [[0, 5], [5, 0]])
