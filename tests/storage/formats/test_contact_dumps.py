"""Contact maps as other tools dump them. Each reader must put every contact in its own bin."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import convert_matrix, load_matrix, read_matrix
from tests.storage.fuzz import fuzz, read_soundly
from tests.storage.samples import BINS, assert_same, contact_map, triplet_text, write_cooler

cooler = pytest.importorskip("cooler")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
#: ``contact_map()`` on `BINS` as HiCMatrix 17.2 saves it, with one more entry that is NaN.
HICEXPLORER = Path(__file__).parents[1] / "fixtures" / "contact_map.h5"
N = len(BINS)


def full_map(first=0, stop=N):
    """Contacts between all the bins from `first` to `stop`."""
    counts = np.zeros((N, N))
    counts[first:stop, first:stop] = np.add.outer(*[np.arange(first, stop) + 1] * 2)
    return counts


def upper_text(counts, **options):
    return triplet_text(sparse.triu(sparse.csr_array(counts)), **options)


def bed_text(number=None, shift=0):
    rows = enumerate(
        zip(np.take(BINS.names, BINS.chrom), BINS.start + shift, BINS.end, strict=True)
    )
    cells = ([*row, *([] if number is None else [k + number])] for k, row in rows)
    return "".join("\t".join(map(str, row)) + "\n" for row in cells)


def assert_same_bins(found, expected=BINS):
    assert (found.names, found.resolution) == (expected.names, expected.resolution)
    np.testing.assert_array_equal([found.start, found.end], [expected.start, expected.end])


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(name, text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        return name

    return save


@pytest.fixture
def dump(save):
    """What ``cooler dump`` writes for a map, whose bin 3 has no weight."""
    from click.testing import CliRunner
    from cooler.cli import cli

    from dask_opt.storage import write_weights

    def dump(counts, name, *flags):
        write_cooler("a.cool", sparse.csr_array(counts))
        write_weights("a.cool", np.where(np.arange(N) == 3, np.nan, 0.5))
        assert CliRunner().invoke(cli, ["dump", *flags, "-o", name, "a.cool"]).exit_code == 0
        return name

    return dump


@pytest.mark.parametrize("number", [None, 1])
@pytest.mark.parametrize(("base", "first", "stop"), [(0, 0, N - 2), (1, 2, N)])
def test_the_numbering_follows_from_the_first_or_the_last_bin(save, number, base, first, stop):
    save("a.bed", bed_text(number))
    loaded = load_matrix(save("a.matrix", upper_text(full_map(first, stop), base=base)))
    assert_same(loaded.matrix, full_map(first, stop))
    assert f"counted from {base}" in loaded.reading


def test_a_numbering_that_fits_both_ways_is_never_guessed_in_silence(save, dump):
    counts, bed = full_map(2), save("a.bed", bed_text())
    pixels = dump(counts, "pixels.txt")
    with pytest.warns(UserWarning, match="--index-base"):
        assert "a guess" in load_matrix(pixels, bed=bed).reading
    assert_same(read_matrix(pixels, bed=bed, index_base=0), counts)
    with pytest.raises(InputError, match="--index-base"):
        read_matrix(pixels, bed=dump(counts, "bins.txt", "-t", "bins"))
    with pytest.warns(UserWarning, match="read as counted from 0"):
        assert_same(read_matrix(dump(counts, "named.txt", "-H", "-b"), bed="bins.txt"), counts)
    with pytest.warns(UserWarning, match="no index is 0"):
        read_matrix(f"{pixels}::triangle")
    assert_same(read_matrix(f"{pixels}::triangle", index_base=0), counts)


@pytest.mark.parametrize("base", [0, 1])
def test_iced_is_numbered_by_its_raw_map(save, base):
    counts = full_map(2, N - 1)
    save("raw/1000/s_1000_abs.bed", bed_text(1))
    iced = save("iced/1000/s_1000_iced.matrix", upper_text(counts / 8, base=base))
    with pytest.warns(UserWarning, match="iced either way"):
        read_matrix(iced)
    raw = save("raw/1000/s_1000.matrix", upper_text(counts, base=1))
    assert_same(read_matrix(raw), counts)
    assert_same(read_matrix(iced), counts / 8)


def test_bins_that_count_from_one_are_moved_to_zero(save):
    save("a.bed", bed_text(1, shift=1))
    assert_same_bins(load_matrix(save("a.matrix", upper_text(full_map(), base=1))).bins)


@pytest.mark.parametrize(
    "name",
    ["chr2L_chr3R_5kb", "chrI_II_5kb", "2L_3R_5kb", "s_chrUn_1_chrUn_2_5kb", "chr1-chr2", "X_4"],
)
def test_a_dump_that_names_two_chromosomes_is_not_mirrored(save, name):
    path = save(f"{name}.RAWobserved", "0\t0\t1\n0\t5000\t2\n5000\t5000\t3\n")
    assert_same(read_matrix(path), [[1, 2], [0, 3]])
    assert_same(read_matrix(path, triangle=True), [[1, 2], [2, 3]])


@pytest.mark.parametrize("name", ["scaffold_1_scaffold_2_5kb", "NC_0001.1_NC_0002.1", "dump"])
def test_entries_on_both_sides_show_two_chromosomes_whatever_the_name(save, name):
    loaded = load_matrix(save(f"{name}.txt", "0\t10000\t2\n5000\t0\t3\n") + "::rao")
    assert_same(loaded.matrix, [[0, 0, 2], [3, 0, 0]])
    assert "between two chromosomes" in loaded.reading


@pytest.mark.parametrize("name", ["chr2L_chr2L_1kb", "GM_chr1_1_1kb", "chr1_KR_1kb", "rep1_rep2"])
@pytest.mark.parametrize(
    "text", [upper_text, lambda a, step: triplet_text(sparse.csr_array(a), step=step)]
)
def test_a_dump_within_a_chromosome_is_symmetric(save, name, text):
    loaded = load_matrix(save(f"{name}.RAWobserved", text(full_map(), step=1000)))
    assert_same(loaded.matrix, full_map())
    assert loaded.bins.resolution == 1000


def test_a_dump_that_may_be_either_says_so(save):
    assert_same(read_matrix(save("LG1_LG2.RAWobserved", "0\t0\t1\n0\t20000\t2\n")), [[1, 2]])
    path = save("mito_LG2.RAWobserved", "0\t0\t1\n0\t20000\t2\n")
    with pytest.warns(UserWarning, match="--no-triangle"):
        read_matrix(path)
    assert_same(read_matrix(path, triangle=False), [[1, 2]])


@pytest.mark.parametrize(("mark", "nan"), [("\t", "NaN"), (" ", "NA"), (";", "nan"), (",", "")])
def test_nan_in_a_normalised_dump_is_masked(save, mark, nan):
    text = f"0 0 1.5\n0 1000 2.5\n0 2000 {nan}\n2000 2000 {nan}\n".replace(" ", mark)
    loaded = load_matrix(save("chr1_1kb.RAWobserved", text))
    assert_same(loaded.matrix, [[1.5, 2.5, 0], [2.5, 0, 0], [0, 0, 0]])
    assert loaded.reading.endswith("left out 2 entries that are NaN")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.bg2", []),
        ("a.txt", ["-H", "-b"]),
        ("a.tsv", ["--one-based-starts"]),
        ("a.bg2.gz", ["-f"]),
    ],
)
def test_coolers_joined_dump_is_its_map(dump, name, flags):
    loaded = load_matrix(dump(full_map(2), name, "--join", *flags))
    assert_same(loaded.matrix, full_map(2))
    assert_same_bins(loaded.bins)


def test_pixels_of_numbered_chromosomes_are_no_table(save, dump):
    text = Path(dump(full_map(), "a.bg2", "--join")).read_text().replace("chrX", "3")
    path = save("a.csv", text.replace("chr", "").replace("\t", ","))
    assert_same(read_matrix(path), full_map())
    assert_same(read_matrix(path, chromosome="2"), full_map()[12:19, 12:19])
    assert read_matrix(path, format="dense").shape[1] == 7


def test_pixels_are_found_below_a_title_and_by_their_header(save):
    pixel = "1\t0\t10\t1\t10\t20\t4\n"
    assert_same(read_matrix(save("a.bg2", "Liver" + "\t" * 6 + "\n" + pixel * 2)), [[0, 8], [8, 0]])
    text = "count,chrom1,chrom2,start1,start2,end1,end2\n4,1,1,0,10,10,20\n"
    assert_same(read_matrix(save("a.csv", text)), [[0, 4], [4, 0]])
    with pytest.raises(InputError, match="line 3: a chromosome's name is missing"):
        read_matrix(save("b.bg2", pixel * 2 + "Total\t0\t20\t\t20\t40\t8\n"))


def test_a_position_that_may_be_in_thousands_is_refused(save):
    with pytest.raises(InputError, match="line 1"):
        read_matrix(save("a.txt", "1\t2\t5\n"), bed=save("a.bed", "c\t0\t1.000\nc\t1.000\t2.000\n"))


def test_pixels_take_uneven_bins_or_those_of_a_bed_file(save):
    path = save("a.bg2", "c\t5\t20\tc\t30\t37\t4\nc\t5\t20\tc\t5\t20\tnan\n")
    loaded = load_matrix(path)
    assert (loaded.bins.end.tolist(), loaded.matrix[3, 1]) == ([5, 20, 30, 37], 4)
    bed = save("a.bed", "b\t0\t9\nc\t0\t5\nc\t5\t20\nc\t20\t25\nc\t25\t30\nc\t30\t37\n")
    assert read_matrix(path, bed=bed)[2, 5] == 4
    with pytest.raises(InputError, match="c:5-20 overlaps"):
        read_matrix(save("b.bg2", "c\t5\t20\tc\t10\t37\t4\n"))


def pairs_text(header=True):
    random, lengths = np.random.default_rng(0), BINS.lengths
    sides = random.integers(0, 3, (400, 2))
    places = random.integers(1, lengths[sides] + 1)
    sides[:2], places[:2] = 0, [[1, 1000], [1001, lengths[0]]]
    lines = ["## pairs format v1.0", "#columns: readID chrom1 pos1 chrom2 pos2 strand1 strand2"]
    lines += [f"#chromsize: {name} {size}" for name, size in zip(BINS.names, lengths, strict=True)]
    lines = lines * header + ["r\t!\t0\tchr1\t5\t-\t+"]
    for (a, b), (x, y) in zip(np.take(BINS.names, sides), places, strict=True):
        lines.append(f"r\t{a}\t{x}\t{b}\t{y}\t+\t-")
    return "\n".join(lines) + "\n"


def test_pairs_are_binned_as_cooler_bins_them(save):
    from click.testing import CliRunner
    from cooler.cli import cli

    path, bed = save("a.pairs", pairs_text()), save("a.bed", bed_text())
    columns = "-c1", "2", "-p1", "3", "-c2", "4", "-p2", "5"
    assert CliRunner().invoke(cli, ["cload", "pairs", *columns, bed, path, "a.cool"]).exit_code == 0
    expected = cooler.Cooler("a.cool").matrix(balance=False)[:]
    loaded = load_matrix(path, resolution=1000)
    assert_same(loaded.matrix, expected)
    assert_same_bins(loaded.bins)
    assert "left out 1 pairs" in loaded.reading
    Path("b.gz").write_bytes(gzip.compress(pairs_text().replace("\t", " ").encode()))
    assert_same(convert_matrix("b.gz", "b.zarr", resolution=1000).read(), expected)
    bare = save("bare.pairs", pairs_text(header=False))
    assert_same(read_matrix(bare, bed=bed), expected)
    assert_same(read_matrix(bare, resolution=1000, chromosome="chr2"), expected[12:19, 12:19])


@pytest.mark.parametrize(
    ("line", "options", "words"),
    [
        ("", {}, "--resolution"),
        ("r\tchr1\t5\tchr2\t99999\n", {"resolution": 1000}, "line 407: chr2:99999 lies outside"),
        ("r\tchr1\t0\tchr2\t9\n", {"resolution": 1000}, "--index-base 0"),
        ("r\tchr1\t5\tchr2", {"resolution": 1000}, "line 407: the file is truncated"),
        ("r\tchr1\tx\tchr2\t9\n", {"resolution": 1000}, "line 407: 'x' in column 3"),
    ],
)
def test_bad_pairs_are_refused_with_their_line(save, line, options, words):
    with pytest.raises(InputError, match=words):
        read_matrix(save("a.pairs", pairs_text() + line), **options)


def test_damaged_pixels_are_read_soundly_or_refused_by_name(dump):
    path = Path(dump(full_map(18), "a.bg2", "--join")).absolute()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert 0 < len(fuzz(path, lambda: read_soundly(path), rounds=60)) < 60


def test_hicexplorers_file_brings_its_bins():
    loaded = load_matrix(HICEXPLORER)
    assert_same(loaded.matrix, contact_map())
    assert_same_bins(loaded.bins)
    assert "left out 1 entry that is NaN" in loaded.reading
    part = load_matrix(HICEXPLORER, chromosome="chr2")
    assert part.vectors["correction_factors"].tolist() == [*range(12, 19)]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("s.allValidPairs", "r\t1\t5\t+\t1\t9\t-\n", "cooler cload pairs -c1 2"),
        ("merged_nodups.txt", "0 1 5 0 16 1 9 1\n", "juicer_tools pre"),
        ("reads", "@HD\tVN:1.6\n", "pairtools parse"),
        ("m.txt", "HiCMatrix (directory=.)\tRegions\tc-0\nc-0\tc-0\t1\n", "hicConvertFormat"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_its_converter(save, name, text, words):
    with pytest.raises(InputError, match=words):
        read_matrix(save(name, text))
