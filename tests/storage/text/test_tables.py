import bz2
import gzip
import lzma

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage import read_table, read_vector
from dask_opt.storage.text._decoding import read_text
from tests.storage.fuzz import fuzz

CLEAN = "name,alpha,beta\nr1,1.5,2000.25\nrü,-0.25,3\nr3,4,1e-3\n"
VALUES = [[1.5, 2000.25], [-0.25, 3], [4, 0.001]]
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", "   "),
    "padded cells": CLEAN.replace(",", " , "),
    "quotes": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Results of May\n\n" + CLEAN,
    "padded title": "Results,,\n,,\nRows,3,\n" + CLEAN,
    "comments": "# made by a script\n" + CLEAN + "# end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows and columns": CLEAN.replace("\n", ",\n,,,\n \n"),
    "R's short header": CLEAN.removeprefix("name,"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "typographic minus": CLEAN.replace("-0", "−0"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_as_people_save_it_reads_like_a_clean_one(saved, form):
    table = read_table(saved(AS_SAVED[form]))
    assert table.values.tolist() == VALUES
    assert (table.columns, table.row_names) == (("alpha", "beta"), ("r1", "rü", "r3"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        ("name,alpha\n", "line 1: this is a header, and no rows"),
        (CLEAN.encode("cp1252"), "line 3: byte 0xFC .* code page"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04 and so on", "Excel workbook"),
        (CLEAN.replace("1.5", "n/a"), "line 2, column 'alpha': 'n/a' is not a finite number"),
        (CLEAN.replace("1.5", "#DIV/0!"), "line 2, column 'alpha'"),
        (CLEAN.replace("1.5", ""), "line 2, column 'alpha': the cell is empty"),
        (CLEAN.replace("1.5", "1_5"), "'1_5' is not a finite number"),
        (CLEAN.replace(",3\n", "\n"), "line 3: 2 cells, where the table has 3"),
        (CLEAN.replace(",3\n", ",3,7\n"), "line 3: 4 cells"),
        (CLEAN.replace("r3", '"r3'), "line 4: a quotation mark opens"),
        (CLEAN + "Total,5.25,2003.251\n", "line 5: .* row of totals"),
        ("a;b\n1,234;5\n2;6\n", "line 2, column 'a': '1,234' is ambiguous"),
        ("a;b\n1,5;2.000\n2;6\n", "'2.000' is ambiguous"),
        ("a,b\n1,$5\n2,$6\n", r"'\$5' is not a finite number"),
        pytest.param("a,b\n" + '"x\n",' * 20_000, "line 2: this row runs on", id="endless"),
        (",2\n3,4\n5,6\n", "line 1, column 1: the cell is empty"),
        ("oops,2\n3,4\n5,6\n", "line 1, column 1: 'oops'"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1: 2 cells"),
    ],
)
def test_a_faulty_or_ambiguous_table_is_refused_by_its_place(saved, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_table(saved(content))


def test_options_settle_what_is_ambiguous(saved):
    assert read_table(saved(CLEAN.encode("cp1252")), encoding="cp1252").row_names[1] == "rü"
    assert read_table(saved("a;b\n1,234;5\n"), decimal=",").values.tolist() == [[1.234, 5]]
    assert read_table(saved("2023,2024\n1,2\n"), header=True).columns == ("2023", "2024")


@pytest.mark.parametrize("label", ["Class", 1, -2, "1"])
def test_the_label_column_is_chosen_by_name_or_position(saved, label):
    table = read_table(saved("x,class,y\n1,0,2\n3,1,4\n"), label=label)
    assert table.values.tolist() == [[1, 2], [3, 4]]
    assert (table.columns, table.labels) == (("x", "y"), ("0", "1"))


def test_an_unknown_label_column_is_refused_with_the_choices(saved):
    with pytest.raises(InputError, match=r"no column 'kind'.*name, alpha, beta"):
        read_table(saved(CLEAN), label="kind")


def test_columns_of_text_become_labels_or_are_listed_as_ignored(saved):
    table = read_table(saved("note,x,kind\nok,1,rose\nok,2,iris\n"))
    assert (table.labels, table.ignored, table.row_names) == (("rose", "iris"), ("note",), None)


@pytest.mark.parametrize("text", ["1\n2.5\n", "1 2.5", "sum\n1\n2.5\n", "a,1\nb,2.5\n", "1;2,5"])
def test_a_vector_may_be_a_column_or_a_row(saved, text):
    assert read_vector(saved(text)).tolist() == [1, 2.5]


def test_a_column_with_decimal_commas_does_not_pass_for_a_vector(saved):
    with pytest.raises(InputError, match="commas mark decimals"):
        read_vector(saved("1,5\n2,5\n"))


def test_tables_and_vectors_may_be_npy_files(tmp_path):
    np.save(tmp_path / "t.npy", [[1.5, 0], [2.5, 1]])
    np.save(tmp_path / "v.npy", [3, 4])
    table = read_table(tmp_path / "t.npy", label=-1)
    assert (table.values.tolist(), table.labels) == ([[1.5], [2.5]], ("0", "1"))
    assert read_vector(tmp_path / "v.npy").tolist() == [3, 4]


def test_a_whole_text_is_read_only_up_to_a_limit(saved):
    assert read_text(saved("é\r\nb".encode("utf-16")), limit=3) == "é\nb"
    with pytest.raises(InputError, match="at most 3 characters"):
        read_text(saved("abcd"), limit=3)


@pytest.mark.parametrize("form", ["quotes", "decimal commas", "spaces", "UTF-16 with tabs"])
def test_a_damaged_table_is_read_as_finite_numbers_or_refused_by_name(saved, form):
    path = saved(AS_SAVED[form])
    tables = fuzz(path, lambda: read_table(path), rounds=100)
    assert 0 < len(tables) < 100
    assert all(table.values.size and np.isfinite(table.values).all() for table in tables)
