import gzip
import random

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage import SDPProblem, read_sdpa

SPARSE = """\
2
2
2 -2
1.5 -2
0 1 1 2 0.5
0 2 1 1 -1
1 1 1 1 2
1 2 2 2 3
2 1 2 2 -4
"""
DENSE = """\
2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1.5, -2}
{ { {0, 0.5}, {0.5, 0} } {-1, 0} }
{ { {2, 0},
    {0, 0} } {0, 3} }
{ { {0, 0}, {0, -4} } {0, 0} }
"""
ENTRIES = [(0, 0, 0, 1, 0.5), (0, 1, 0, 0, -1), (1, 0, 0, 0, 2), (1, 1, 1, 1, 3), (2, 0, 1, 1, -4)]


def read(tmp_path, content, name="p.dat-s"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sdpa(path)


def entries(p):
    return sorted(zip(p.matrix, p.block, p.row, p.column, p.value, strict=True))


SPELLINGS = {
    "plain": SPARSE,
    "dense": DENSE,
    "dense without braces": DENSE.translate(str.maketrans("{},", "   ")),
    "gzip": gzip.compress(SPARSE.encode(), mtime=0),
    "utf-16 and crlf": SPARSE.replace("\n", "\r\n").encode("utf-16"),
    "mark and no last line end": "\ufeff" + SPARSE.strip(),
    "comments": '"a title\n* more\n' + SPARSE.replace("0.5\n", "0.5 * why\n\n* and\n"),
    "legacy bytes in a comment": b'"caf\xe9\n' + SPARSE.encode(),
    "bare title": "Problem 7 of 12\n" + SPARSE,
    "words after the header": SPARSE.replace("2\n2\n2 -2", "2 =mdim\n2 blocks\n{2, -2}= sizes"),
    "wrapped objective": SPARSE.replace("1.5 -2", "{+1.5,\n-2.0D+00}"),
    "commas": SPARSE.replace(" ", ","),
    "tabs": SPARSE.replace(" ", "\t"),
    "lower triangle": SPARSE.replace("0 1 1 2", "0 1 2 1"),
    "both triangles": SPARSE + "0 1 2 1 0.5\n",
    "explicit zero": SPARSE + "2 2 1 1 0\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", ["p.dat-s", "p.dat"])
def test_every_spelling_reads_as_the_same_problem(tmp_path, spelling, name):
    problem = read(tmp_path, SPELLINGS[spelling], name)
    assert (problem.c.tolist(), problem.block_sizes) == ([1.5, -2], (2, -2))
    assert entries(problem) == ENTRIES


def test_a_dense_block_of_order_five_is_not_taken_for_sparse_entries(tmp_path):
    rows = [*(1 - np.eye(5, dtype=int)), *np.eye(5, dtype=int)]
    text = "1\n1\n5\n1\n" + "\n".join(" ".join(map(str, row)) for row in rows)
    assert len(read(tmp_path, text, "p.dat").value) == 10 + 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPARSE + "*INTEGER\n*1\n", r"line 10: the \*INTEGER section"),
        (SPARSE + "* Integer\n*1\n", r"line 10: the \*INTEGER section"),
        (SPARSE + "*RANK1\n*1\n", r"line 10: the \*RANK1 section"),
        ("", "truncated"),
        ("2\n2\n2 -2\n1.5 -2\n", "truncated"),
        (SPARSE[:-6], "line 9: .*truncated"),
        ("1\n1\n20000000\n1\n", "line 3: 20,000,000 is past the limit of 10,000,000"),
        ("1\n2\n6000000 6000000\n1\n", "line 3: .*12,000,000 rows.*limit is 10,000,000"),
        ("1e30\n1\n1\n1\n", "line 1: .*past the limit"),
        ("1\n1\n0\n1\n", "line 3: 0 is not possible"),
        (SPARSE.replace("1.5 -2", "1,5 -2"), "line 4: .*decimals with a point"),
        (SPARSE.replace("1.5 -2", "1.5"), "line 5: expected 2 for the objective"),
        (SPARSE.replace("0.5", "0,5"), "line 5: .*decimals with a point"),
        (SPARSE.replace("0.5", "nan"), "line 5: 'nan' is not a number"),
        (SPARSE + "3 1 1 1 1\n", "line 10: matrix 3 is not among 0 to 2"),
        (SPARSE + "1 3 1 1 1\n", "line 10: block 3 is not among 1 to 2"),
        (SPARSE + "1 1 0 1 1\n", r"line 10: entry \(0, 1\) of block 1 is not within"),
        (SPARSE + "1 2 1 2 1\n", "line 10: .*off its diagonal"),
        (SPARSE + "1 1 1.5 2 1\n", "line 10: .*whole numbers"),
        (SPARSE + "1 1 1 1 2\n", "line 10: .*a second time"),
        (SPARSE + "0 1 2 1 0.7\n", "line 10: .*a second time"),
        (DENSE.replace("{2, 0}", "{2, 1}"), "line 7: block 1 of matrix 1 is not symmetric"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 1 1\n", "line 2: expected 1"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"p.dat-s.*{message}"):
        read(tmp_path, text)


def test_a_cut_dense_file_says_how_many_numbers_it_needs(tmp_path):
    with pytest.raises(InputError, match="need 18 numbers, and there are 16"):
        read(tmp_path, DENSE[:-9], "p.dat")


def test_mangled_files_are_read_or_refused_but_never_crash(tmp_path):
    rng, refused = random.Random(0), 0
    pieces = [*"0123456789-.,{}*\n e=\x00", "1e400", "99999999999", "nan", ""]
    for _ in range(400):
        text = list(rng.choice([SPARSE, DENSE]))
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(pieces)
        try:
            read(tmp_path, "".join(text), rng.choice(["p.dat", "p.dat-s"]))
        except InputError:
            refused += 1
    assert 100 < refused < 400


def test_the_conic_form_has_the_files_matrices_as_its_slack(tmp_path):
    problem = read(tmp_path, SPARSE)
    _, _, A, b, _ = problem.to_conic()
    matrix, diagonal = problem.blocks(b - A @ [1, 10])
    assert matrix == pytest.approx(np.array([[2, -0.5], [-0.5, -40]]))
    assert diagonal.tolist() == [1, 3]


def test_a_problem_built_in_python_is_checked():
    with pytest.raises(InputError, match=r"entry 0 .* upper triangle"):
        SDPProblem([1], [2], [1], [0], [1], [0], [1.0])


@pytest.mark.parametrize("name", ["inf", "small", "tightenmatrices"])
def test_mixed_integer_files_are_refused_by_name(data_dir, name):
    with pytest.raises(InputError, match="INTEGER section"):
        read_sdpa(data_dir / "sdplib" / "oddities" / f"scipsdp_example_{name}.dat-s")
