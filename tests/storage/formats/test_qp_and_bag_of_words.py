import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.quadratic import solve_norm_qp
from dask_opt.storage import read_bag_of_words, read_qp

P = np.array([[-2.0, 1.0], [1.0, 0.0]])
PROBLEM = {"P": P, "q": [0.0, -1.0], "A": [[1.0, 0.0]], "b": [0.6], "lb": [0.0, -np.inf]}
DOCWORD = "3\n4\n4\n1 2 5\n1 4 1\n3 1 2\n3 2 1\n"
COUNTS = [[0, 5, 0, 1], [0, 0, 0, 0], [2, 1, 0, 0]]


def save_plain(path):
    np.savez(path, **PROBLEM, r_max=2)


def save_triplets(path):
    entries = sp.coo_array(P)
    sparse = {"P_row": entries.row, "P_col": entries.col, "P_data": entries.data, "P_shape": (2, 2)}
    np.savez_compressed(path, **{k: v for k, v in PROBLEM.items() if k != "P"}, **sparse, R_MAX=2)


def quadprog():
    names = {"H": sp.csc_array(P), "f": PROBLEM["q"], "Aineq": PROBLEM["A"], "bineq": 0.6}
    return names | {"Aeq": [], "beq": [], "lb": PROBLEM["lb"], "rmax": 2}


def save_matlab(path):
    scipy.io.savemat(path, quadprog(), appendmat=False, oned_as="column")


def save_struct(path):
    scipy.io.savemat(path, {"problem": quadprog()}, appendmat=False, do_compression=True)


def save_matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in (PROBLEM | {"r_max": 2.0}).items():
            file[name] = np.atleast_2d(value).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = [save_plain, save_triplets, save_matlab, save_struct, save_matlab73]


@pytest.mark.parametrize("save", SAVERS)
def test_every_layout_holds_the_same_problem(save, tmp_path):
    save(tmp_path / "p.npz")
    read = read_qp(tmp_path / "p.npz")
    assert read.ignored == ()
    assert solve_norm_qp(**read.arguments).x == pytest.approx(solve_norm_qp(**PROBLEM, r_max=2).x)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"q": [1]}, "lacks the array P or H"),
        ({"P": P, "H": P, "q": [1, 1]}, "both 'H' and 'P'"),
        ({"P": np.array([{}], dtype=object), "q": [1]}, "array P.*pickled"),
        ({"P": P * 1j, "q": [1, 1]}, "array P"),
    ],
)
def test_a_bad_problem_file_is_refused_by_name(arrays, message, tmp_path):
    np.savez(tmp_path / "p.npz", **arrays)
    with pytest.raises(InputError, match=rf"p\.npz.*{message}"):
        read_qp(tmp_path / "p.npz")


def damaged(content, random):
    content = bytearray(
        content[: random.integers(len(content))] if random.random() < 0.2 else content
    )
    for place in random.integers(len(content), size=3) if content else ():
        content[place] = random.choice([0, 1, 32, 48, 57, 255, random.integers(256)])
    return bytes(content)


@pytest.mark.parametrize("save", SAVERS[:4])
def test_a_damaged_problem_file_is_solved_or_refused(save, tmp_path):
    path, random, refused = tmp_path / "p.npz", np.random.default_rng(0), 0
    save(path)
    content = path.read_bytes()
    for _ in range(60):
        path.write_bytes(damaged(content, random))
        try:
            solve_norm_qp(**read_qp(path).arguments)
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize(
    "content",
    [
        DOCWORD.encode(),
        gzip.compress(DOCWORD.encode(), mtime=0),
        DOCWORD.replace("\n", "\r\n").encode("utf-16"),
        DOCWORD.replace(" ", "\t").replace("\n", " \n\n").encode("utf-8-sig"),
        b"3\n4\n4\n3 2 1\n1 4 1\n3 1 2\n1 2 5",
    ],
)
def test_a_corpus_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "docword.x.txt.gz").write_bytes(content)
    (tmp_path / "vocab.x.txt").write_text("a\r\nnew york\r\nçà\r\nd\r\n\r\n", encoding="utf-8-sig")
    corpus = read_bag_of_words(tmp_path / "docword.x.txt.gz")
    assert corpus.matrix.toarray().tolist() == COUNTS
    assert corpus.column_labels == ("a", "new york", "çà", "d")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOCWORD[:-6], "truncated: it has 3 of 4"),
        (DOCWORD + "2 2 2\n", "line 8: the header counts only 4"),
        (DOCWORD.replace("1 4 1", "1 5 1"), "line 5: word 5"),
        (DOCWORD.replace("3 1 2", "0 1 2"), "line 6: document 0"),
        (DOCWORD[6:], "line 1: expected the number of documents"),
        ("99999999999\n4\n4\n", "limits"),
        ("3\n4\n900000000000\n", "memory"),
        ("", "end of the file"),
    ],
)
def test_a_bad_corpus_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "counts.txt").write_text(text)
    with pytest.raises(InputError, match=rf"counts\.txt.*{message}"):
        read_bag_of_words(tmp_path / "counts.txt")


def test_a_vocabulary_of_another_length_is_refused(tmp_path):
    (tmp_path / "docword.x.txt").write_text(DOCWORD)
    (tmp_path / "vocab.x.txt").write_text("a\nb\n")
    with pytest.raises(InputError, match=r"vocab\.x\.txt.*4 columns.*2 words"):
        read_bag_of_words(tmp_path / "docword.x.txt")


def test_an_overlong_word_is_refused(tmp_path):
    (tmp_path / "docword.x.txt").write_text(DOCWORD)
    (tmp_path / "vocab.x.txt").write_text("a\n" + "b" * 2000)
    with pytest.raises(InputError, match=r"line 2: a word may have at most 1,000"):
        read_bag_of_words(tmp_path / "docword.x.txt")


def test_a_damaged_corpus_is_read_or_refused(tmp_path):
    path, random, refused = tmp_path / "counts.txt", np.random.default_rng(0), 0
    for _ in range(200):
        path.write_bytes(damaged(DOCWORD.encode(), random))
        try:
            read_bag_of_words(path)
        except InputError:
            refused += 1
    assert refused > 100
