"""Files that name their rows are matched by name, and file names stay text."""

import warnings

import numpy as np
import pytest

from dask_opt.storage import load_matrix
from dask_opt.workflows import scale, spectral

MATRIX = ",north,south,east\nnorth,1.5,2,5\nsouth,2,0.25,3\neast,5,3,4.75\n"
SUMS = {"north": 10, "south": 20, "east": 30}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(matrix=MATRIX, name="m.csv", plot=False, **options):
        (tmp_path / name).write_text(matrix)
        for key in {"target", "column_target", "weights"} & options.keys():
            (tmp_path / f"{key}.csv").write_text(options[key])
            options[key] = f"{key}.csv"
        return scale(name, out="run", plot=plot, dashboard=False, **options).records[0]

    return run


def sums(record, axis):
    result = load_matrix(record.fields["out"])
    names = result.labels if axis else result.column_labels
    return dict(zip(names, result.matrix.sum(axis=axis).round(3).tolist(), strict=True))


@pytest.mark.parametrize(
    "target",
    [
        "region,target\neast,30\nnorth,10\nsouth,20\n",
        "EAST;30\nWest;5\nNorth;10\nSouth;20\n",
        "east,north,south\n30,10,20\n",
        "target,region\n30,east\n10,north\n20,south\n",
        ",0\n2,30\n0,10\n1,20\n",
        "10\n20\n30\n",
    ],
)
def test_targets_go_to_the_rows_that_they_name(run, target):
    assert sums(run(target=target), axis=1) == SUMS


def test_columns_get_their_targets_by_name_too(run):
    shuffled = ",east,north,south\nnorth,5,1.5,2\nsouth,3,2,0.25\neast,4.75,5,3\n"
    assert sums(run(shuffled, target="north,10\nsouth,20\neast,30\n"), axis=0) == SUMS
    record = run(target="20\n20\n20\n", column_target="east,30\nsouth,20\nnorth,10\n")
    assert sums(record, axis=0) == SUMS
    assert "in another order" in run(shuffled, add_diagonal=True).error


def test_weights_are_matched_by_name(run):
    plain = run(weights="1,2,3\n2,4,5\n3,5,60\n").fields["objective"]
    named = run(weights=",east,north,south\nsouth,5,2,4\neast,60,3,5\nnorth,3,1,2\n")
    assert named.fields["objective"] == pytest.approx(plain)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("east,30\nnorth,10\nsued,20\n", "target.csv names no row 'south'"),
        ("east,30\nnorth,10\nsouth,20\nnorth,5\n", "'north' is repeated"),
    ],
)
def test_names_that_do_not_fit_are_refused(run, target, message):
    assert message in run(target=target).error


def test_the_commands_say_how_they_read_each_file(run, capsys):
    run("1;2,5\n2,5;1\n", target="a,1\nb,1\n")
    said = capsys.readouterr().err
    assert "m.csv: read 2 x 2 from delimited text (semicolon-separated, decimal commas" in said
    assert "target.csv: read 2 x 1" in said and "target.csv is matched by position" in said
    with open("points.csv", "w") as file:
        file.write("n,7\n1,0\n2,0.1\n3,5\n4,5.1\n5,5.2\n")
    result = spectral("points.csv", header=True, row_names=True, out="other", dashboard=False)
    assert result.records[0].fields["sizes"] == [3, 2]
    assert "points.csv: read 5 x 1" in capsys.readouterr().err


def test_a_complex_matrix_is_scaled_under_abs(run):
    text = "%%MatrixMarket matrix array complex general\n2 2\n.3 .4\n0 -.5\n-.5 0\n.4 -.3\n"
    assert "--abs" in run(text, "c.mtx").error
    result = load_matrix(run(text, "c.mtx", absolute_values=True).fields["out"])
    np.testing.assert_allclose(result.matrix.toarray(), 0.5, atol=1e-6)


def test_a_file_name_that_the_font_lacks_is_drawn_without_a_warning(run):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        assert run(name="矩阵\x1b.csv", plot=True).status == "optimal"
