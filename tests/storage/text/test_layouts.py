"""Headers, row names, margins and separators, as R, pandas and Excel write them."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_opt import InputError
from dask_opt.storage import load_matrix, read_table, read_vector
from dask_opt.storage.text import _decoding, format_cell, format_csv

pytestmark = pytest.mark.filterwarnings("error::dask_opt.storage.text.ReadWarning")

TWO = [[9, 2], [4, 5], [7, 8]]
FLOATS = [[1.5, 2.5], [3.5, 4.5]]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("text", "values", "columns", "rows"),
    [
        # R's write.table, with quotes, without, and of some of a frame's rows.
        ('"V1" "V2"\n"1" 9 2\n"2" 4 5\n"3" 7 8\n', TWO, "V1 V2", "1 2 3"),
        ("V1 V2\n1 9 2\n2 4 5\n3 7 8\n", TWO, "V1 V2", "1 2 3"),
        ("x\ty\n17\t9\t2\n3\t4\t5\n8\t7\t8\n", TWO, "x y", "17 3 8"),
        ('"x","y"\n"17",9,2\n"3",4,5\n"8",7,8\n', TWO, "x y", "17 3 8"),
        ('"x"\n"1" 9\n"2" 4\n', [[9], [4]], "x", "1 2"),
        ('"1" 9 2\n"2" 4 5\n"3" 7 8\n', TWO, None, "1 2 3"),
        ('"10" "20"\n"a" 9 2\n"b" 4 5\n"c" 7 8\n', TWO, "10 20", "a b c"),
        ('"","10","5"\n"7",9,2\n"3",4,5\n"1",7,8\n', TWO, "10 5", "7 3 1"),
        ("1 2\n1 1.5 2.5\n2 3.5 4.5\n", FLOATS, "1 2", "1 2"),
        # pandas' index, also after it has been read as data.
        ("Unnamed: 0,x,y\n0,1.5,2.5\n1,3.5,4.5\n", FLOATS, "x y", "0 1"),
        (",Unnamed: 0,x,y\n0,5,1.5,2.5\n1,8,3.5,4.5\n", FLOATS, "x y", "0 1"),
        ("index,x,y\n0,9,2\n1,4,5\n2,7,8\n", TWO, "x y", "0 1 2"),
        # Headers of numbers.
        ("country,2019,2020\na,1.5,2.5\nb,3.5,4.5\n", FLOATS, "2019 2020", "a b"),
        ("country,2019,2020\na,9,2\nb,4,5\nc,7,8\n", TWO, "2019 2020", "a b c"),
        (",2019,2020\n0,1.5,2.5\n1,3.5,4.5\n", FLOATS, "2019 2020", "0 1"),
        ("origin,101,102\n101,1.5,2.5\n102,3.5,4.5\n", FLOATS, "101 102", "101 102"),
        ("region,0\na,10.0\nb,20.0\n", [[10], [20]], "0", "a b"),
        ("0,1,2,3\n" + "0.5,1.5,2.5,3.5\n" * 8, [[0.5, 1.5, 2.5, 3.5]] * 8, "0 1 2 3", None),
        ("0,1,2,3,4\n" + "7,1,9,0,3\n" * 2, [[7, 1, 9, 0, 3]] * 2, "0 1 2 3 4", None),
        (
            "age,height,2020\n31,1.8,5\n45,1.7,6\n",
            [[31, 1.8, 5], [45, 1.7, 6]],
            "age height 2020",
            None,
        ),
        # Data that only look a little like one.
        ("a,1,2\nb,3.5,4.5\n", [[1, 2], [3.5, 4.5]], None, "a b"),
        ("0,1,2\n1,0,1\n2,1,0\n", [[0, 1, 2], [1, 0, 1], [2, 1, 0]], None, None),
        ("0,1,2,3,4\n5,6,7,8,9\n", np.arange(10).reshape(2, 5).tolist(), None, None),
        ("My results\n\n1 9 2\n2 4 5\n", [[1, 9, 2], [2, 4, 5]], None, None),
        ("Counts\n3,10\n3,5\n", [[3, 10], [3, 5]], None, None),
        # Margins.
        ("r,x,y,All\na,9,2,11\nb,4,5,9\nc,7,8,15\nAll,20,15,35\n", TWO, "x y", "a b c"),
        ("r,x,y,All\n1,1.5,2.5,2\n2,3.5,4.5,4\nAll,2.5,3.5,3\n", FLOATS, "x y", "1 2"),
        (",x,y,Gesamt\na,1.5,2.5,4\nb,3.5,4.5,8\nGesamt,5,7,12\n", FLOATS, "x y", "a b"),
        ("r,x,y\na,1.5,2.5\nb,3.5,4.5\nAll,2.5,3.5\n", FLOATS, "x y", "a b"),
        # Truth values, and decimal commas in one column.
        ("m,x,n\nTrue,2,FALSE\nFalse,3,TRUE\n", [[1, 2, 0], [0, 3, 1]], "m x n", None),
        ("True,False\nFalse,True\n", [[1, 0], [0, 1]], None, None),
        ("Ziel\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]], "Ziel", None),
        # Names that hold other separators, or look like numbers with another decimal mark.
        ("n,x,y\na;b,1.5,2.5\nc;d,3.5,4.5\n", FLOATS, "x y", "a;b c;d"),
        ("a|b,1.5,2.5\nc|d,3.5,4.5\n", FLOATS, None, "a|b c|d"),
        (";x;y\n1.1;1,5;2,5\n1.2;3,5;4,5\n", FLOATS, "x y", "1.1 1.2"),
        ("Results, May\n1,5;2,5\n3,5;4,5\n", FLOATS, None, None),
        ("1,5 2,5\n3,5 4,5\n", FLOATS, None, None),
    ],
)
def test_tables_and_matrices_have_only_their_data_as_numbers(saved, text, values, columns, rows):
    expected = values, columns and tuple(columns.split()), rows and tuple(rows.split())
    table, loaded = read_table(saved(text)), load_matrix(saved(text))
    assert (table.values.tolist(), table.columns, table.row_names) == expected
    assert (loaded.matrix.toarray().tolist(), loaded.column_labels, loaded.labels) == expected


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("Ziel\n1,5\n2,25\n", "--decimal ,", {"decimal": ","}, [[1.5], [2.25]]),
        (
            "Ziel\n1,5\n2,25\n",
            "--delimiter ,",
            {"delimiter": "comma", "row_names": False},
            [[1, 5], [2, 25]],
        ),
        ("a;b\n1,234;5\n", "--decimal", {"decimal": "."}, [[1234, 5]]),
        ("a;b\n1.234,5;5\n", "thousands.*--decimal ,", {"decimal": ","}, [[1234.5, 5]]),
        ("n,x\n1,5\n2,6\nX,7\n", "--row-names", {"row_names": True}, [[5], [6], [7]]),
        ("x,7\n1,5\n2,6\n", "--header", {"header": True}, [[1, 5], [2, 6]]),
        ("1:5\n2:6\n", "--delimiter", {"delimiter": ":"}, [[1, 5], [2, 6]]),
        (
            "s,400,410,420\n" + "a,.1,.2,.3\nb,.1,.2,.3\n",
            "--no-header",
            {"header": True},
            [[0.1, 0.2, 0.3]] * 2,
        ),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(saved, text, message, options, values):
    with pytest.raises(InputError, match=message):
        read_table(saved(text))
    assert read_table(saved(text), **options).values.tolist() == values
    assert load_matrix(saved(text), **options).matrix.toarray().tolist() == values


@pytest.mark.parametrize(
    ("text", "doubt", "shape", "options", "settled"),
    [
        ("0\n1.5\n2.5\n", "--header", (3, 1), {"header": True}, (2, 1)),
        ("x y\n17 9 2\n3 4 5\n", "--row-names", (2, 3), {"row_names": True}, (2, 2)),
        ("0,9,2,1\n1,4,5,1\n2,7,8,1\n", "--row-names", (3, 4), {"row_names": False}, (3, 4)),
        ("x,a,b\n1,p,q\n2,p,r\n", "--label", (2, 1), {"label": "a"}, (2, 1)),
        ("a;b\n1.200;950\n", "--decimal ,", (1, 2), {"decimal": ","}, (1, 2)),
    ],
)
def test_a_doubtful_table_reads_the_plain_way_with_a_warning(
    saved, text, doubt, shape, options, settled
):
    with pytest.warns(UserWarning, match=doubt):
        table = read_table(saved(text))
    assert table.values.shape == shape and doubt in table.reading
    assert read_table(saved(text), **options).values.shape == settled


def test_the_line_on_reading_has_the_shape_and_all_that_was_left_out(saved):
    text = "# by hand\nField notes\n;x;note;ok;kind\na;1,5;old;true;rose\nb;2;new;false;iris\n"
    assert read_table(saved(text), label="kind").reading == (
        "read 2 x 2 from delimited text (semicolon-separated, decimal commas, a header, row names "
        "from column 1, classes from column 'kind', True and False as 1 and 0 in column 'ok'); "
        "left out 1 title line, from 'Field notes'; 1 comment line; column 'note'"
    )


def test_a_last_column_of_truth_values_holds_a_tables_classes_but_is_part_of_a_matrix(saved):
    path = saved("x,spam\n1.5,True\n2.5,False\n")
    assert read_table(path).labels == ("True", "False")
    assert load_matrix(path).matrix.toarray().tolist() == [[1.5, 1], [2.5, 0]]


def test_a_column_of_text_decides_neither_separator_nor_decimal_mark(saved):
    table = read_table(saved('x,v\n1.5,"3,5"\n2.5,"4,5"\n'), label="v")
    assert (table.values.tolist(), table.labels) == ([[1.5], [2.5]], ("3,5", "4,5"))
    with pytest.raises(InputError, match="'1,234' is ambiguous"):
        read_table(saved("v;x\n3,5;1,234\n"), label="v")
    assert read_table(saved("x\tv\n1\t64 64\n2\t8 8\n"), label=-1).labels == ("64 64", "8 8")


@pytest.mark.parametrize("text", [",i,j,x\n0,1,1,5\n1,1,2,2\n", "row,col,value\n1,1,5\n1,2,2\n"])
def test_entries_under_the_names_of_indices_are_no_dense_matrix(saved, text):
    with pytest.raises(InputError, match="--format triplets"):
        load_matrix(saved(text))
    assert load_matrix(saved(text), format="dense").matrix.shape == (2, 3)


def test_one_triangle_of_a_table_is_mirrored_when_asked(saved):
    loaded = load_matrix(saved(",a,b\na,1,\nb,2,3\n"), triangle=True)
    assert loaded.matrix.toarray().tolist() == [[1, 2], [2, 3]]
    assert "mirrored" in loaded.reading


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_pandas_own_margins_are_left_out(tmp_path, separator, aggregate):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.integers(3, size=60), "b": random.integers(4, size=60)})
    frame["v"] = random.random(60)
    frame.pivot_table("v", "a", "b", aggregate, margins=True).to_csv(
        tmp_path / "m.csv", sep=separator
    )
    loaded = load_matrix(tmp_path / "m.csv")
    np.testing.assert_allclose(loaded.matrix.toarray(), frame.pivot_table("v", "a", "b", aggregate))
    assert "row 'All'" in loaded.reading and "column 'All'" in loaded.reading


NAMES = st.text("ab ,;|\t\"'#%=-`\n1.", min_size=1, max_size=6).map(
    lambda text: f"{text}z".lstrip()
)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.data(), st.lists(NAMES, min_size=1, max_size=5, unique=True), st.integers(1, 3))
def test_the_csv_that_we_write_is_read_back(tmp_path_factory, data, rows, width):
    header = data.draw(st.lists(NAMES, min_size=width + 1, max_size=width + 1))
    numbers = st.lists(st.floats(-1e9, 1e9), min_size=width, max_size=width)
    values = [data.draw(numbers) for _ in rows]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text(
        format_csv([header, *([name, *row] for name, row in zip(rows, values, strict=True))])
    )
    table = read_table(path)
    assert table.values.tolist() == values
    assert list(map(format_cell, table.columns)) == list(map(format_cell, header[1:]))
    assert list(map(format_cell, table.row_names)) == list(map(format_cell, rows))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_like_a_table(tmp_path):
    rows = [["Survey"], [], [None, "x", "y", "note"], ["a", 1.234, True], ["b", 2, False, "c, d"]]
    table = read_table(workbook(tmp_path / "t.xlsx", data=rows))
    assert (table.values.tolist(), table.row_names) == ([[1.234, 1], [2, 0]], ("a", "b"))
    assert "sheet 'data'" in table.reading
    pd.DataFrame(FLOATS, index=["a", "b"]).to_excel(tmp_path / "m.xlsx", startrow=2, startcol=1)
    assert load_matrix(tmp_path / "m.xlsx").matrix.toarray().tolist() == FLOATS


def test_one_of_several_sheets_is_chosen_by_name(tmp_path):
    path = workbook(tmp_path / "t.xlsx", first=[[1], [2]], second=[[0], [0], [4]])
    with pytest.raises(InputError, match=r"FILE::SHEET from: 'first', 'second'"):
        read_vector(path)
    assert read_vector(f"{path}::second").tolist() == [0, 0, 4]
    assert load_matrix(f"{path}::first").matrix.shape == (2, 1)


def test_a_faulty_workbook_is_refused_by_its_place(tmp_path, saved, monkeypatch):
    path = workbook(tmp_path / "t.xlsx", data=[["x", "y"], [1, 2], [3, "=A2"]])
    with pytest.raises(InputError, match="line 3, column 'y': the cell is empty"):
        read_table(path)
    with pytest.raises(InputError, match=r"cut\.xlsx: cannot read this as an Excel workbook"):
        read_table(saved(path.read_bytes()[:999], "cut.xlsx"))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", b" " * (1 << 24))
    monkeypatch.setattr(_decoding, "MAX_EXPANDED_BYTES", 1 << 20)
    with pytest.raises(InputError, match="expand to more than"):
        read_table(path)


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "start", "line"),
    [
        ("a.mtx", BANNER, "% c\n"),
        ("a.mtx", BANNER + "2 2 1\n", "\n"),
        ("a.csv", "", "# c\n"),
        ("a.csv", "1,2\n", ",\n"),
        ("a.csv", "1,2\n", "# c\n"),
        ("a.rua", "title\n", "\n"),
    ],
)
def test_endless_comments_and_blank_lines_are_refused(saved, monkeypatch, name, start, line):
    monkeypatch.setattr(_decoding, "MAX_GAP_LINES", 500)
    with pytest.raises(InputError, match="more than 500 lines in a row"):
        load_matrix(saved(start + line * 1000, name))


def test_a_file_that_expands_without_end_is_refused_before_it_is_parsed(saved, monkeypatch):
    monkeypatch.setattr(_decoding, "_PROBE_STEP", 1000)
    path = saved(gzip.compress(b"1,1\n" * 20_000), "a.csv.gz")
    assert load_matrix(path).matrix.shape == (20_000, 2)
    monkeypatch.setattr(_decoding, "MAX_EXPANDED_BYTES", 10_000)
    with pytest.raises(InputError, match=r"expand to more than.*unpack it"):
        load_matrix(path)


@pytest.mark.parametrize(
    "text", [",i,j,x\n0,0,0,5\n1,0,1,2\n", '"i" "j" "x"\n"1" 0 0 5\n"2" 0 1 2\n']
)
def test_a_list_of_entries_may_have_row_numbers(saved, text):
    assert load_matrix(saved(text), format="triplets").matrix.toarray().tolist() == [[5, 2], [0, 0]]


def test_positions_with_thousands_separators_are_not_read_as_small_ones(saved):
    dump = saved("0\t0\t5\n0\t10.000\t3\n", "chr1_10kb.RAWobserved")
    with pytest.raises(InputError, match=r"line 2: '10\.000' is ambiguous"):
        load_matrix(dump)
    assert load_matrix(dump, decimal=",").bins.end.tolist() == [10_000, 20_000]
    saved("chr1\t0\t10.000\t1\n", "h_abs.bed")
    with pytest.raises(InputError, match=r"line 1: '10\.000' is ambiguous"):
        load_matrix(saved("1\t1\t5\n", "h.matrix"))
