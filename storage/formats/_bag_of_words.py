"""The UCI bag-of-words format: docword.NAME.txt, with its words in vocab.NAME.txt."""

import os
import re
from collections.abc import Iterator
from itertools import islice

from scipy.sparse import csr_array, vstack

from dask_opt import InputError
from dask_opt.storage import (
    PathLike,
    check_memory,
    check_size,
    file_name,
    is_url,
    list_folder,
)
from dask_opt.storage.formats._source import whole_numbers
from dask_opt.storage.matrix import EntryBatch, LabelledMatrix, assemble_row_blocks
from dask_opt.storage.text import ReadNotes, TextFile, open_text, quote_for_message

MAX_WORD = 1000
_HEADER = ("documents", "words", "entries")
_COUNT = re.compile(r"[0-9]{1,18}")


def is_bag_of_words(path: PathLike) -> bool:
    """Whether a file is named like one, or starts with three lone counts and then a triplet."""
    name = file_name(path).lower()
    if re.fullmatch(r"docword([._-].*)?\.txt(\.gz|\.bz2|\.xz)?", name):
        return True
    if not os.path.isfile(path) and not is_url(path):
        return False
    try:
        with open_text(path, lenient=True) as file:
            lines = [line.split() for line in islice(iter(file.next_line, None), 4)]
    except InputError:
        return False
    return list(map(len, lines)) == [1, 1, 1, 3] and all(_COUNT.fullmatch(l[0]) for l in lines)


def find_vocabulary(path: PathLike) -> str | None:
    """The vocab file beside a docword file, if there is one."""
    folder, name = os.path.split(os.fspath(path))
    if not name.lower().startswith("docword"):
        return None
    packed = r"\.(gz|bz2|xz)$"
    wanted = re.sub(packed, "", "vocab" + name.lower().removeprefix("docword"))
    try:
        _, others = list_folder(folder or ".")
    except OSError:  # A web server need not list its folders.
        return None
    for other in sorted(others):
        if re.sub(packed, "", other.lower()) == wanted:
            return os.path.join(folder, other)
    return None


def read_vocabulary(path: PathLike, count: int, encoding: str | None = None) -> tuple[str, ...]:
    """The names of `count` columns, one a line."""
    check_memory(os.fspath(path), f"its {count:,} words", 80 * count)
    with open_text(path, encoding=encoding) as file:
        file.takes_encoding = True
        words = []
        for word in islice(iter(file.next_line, None), count + 1):
            if len(word) > MAX_WORD:
                raise file.error(
                    f"a word may have at most {MAX_WORD:,} characters: {quote_for_message(word)}"
                )
            words.append(word)
    if len(words) != count:
        found = "more" if len(words) > count else f"{len(words):,}"
        raise InputError(f"{path}: the data has {count:,} columns, but this lists {found} words")
    return tuple(words)


def read_bag_of_words(
    path: PathLike, *, vocabulary: PathLike | None = None, encoding: str | None = None
) -> LabelledMatrix:
    """Read word counts in the UCI format, as documents by words.

    Parameters
    ----------
    path : str or path
        Three lines with the numbers of documents, words and entries, then a document, a word
        (both from 1) and a count on each line. It may be compressed.
    vocabulary : str or path, optional
        One word a line; by default vocab.NAME.txt beside docword.NAME.txt, if it is there.
    encoding : str, optional
        That of a vocabulary that is not Unicode.

    Returns
    -------
    LabelledMatrix
        Its ``column_labels`` are the words.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "docword.a.txt").write_text("2\\n2\\n2\\n1 2 5\\n2 1 1\\n")
    >>> _ = (folder / "vocab.a.txt").write_text("cat\\ndog\\n")
    >>> corpus = read_bag_of_words(folder / "docword.a.txt")
    >>> corpus.matrix.toarray().tolist(), corpus.column_labels
    ([[0.0, 5.0], [1.0, 0.0]], ('cat', 'dog'))
    """
    name = os.fspath(path)
    with open_text(path) as file:
        documents, words, entries = (_header_count(file, what) for what in _HEADER)
        check_size(name, (documents, words), entries)
        what = f"its {documents:,} documents with {entries:,} entries"
        check_memory(name, what, 26 * entries + 32 * documents)
        vocabulary = vocabulary or find_vocabulary(path)
        labels = None if vocabulary is None else read_vocabulary(vocabulary, words, encoding)
        batches = _entries(file, documents, words, entries)
        # Sorted a block at a time, which takes less memory than all entries at once.
        blocks = list(assemble_row_blocks(batches, (documents, words), name=name))
    notes = ReadNotes([] if vocabulary is None else [f"words from {vocabulary}"])
    reading = notes.describe(f"{documents:,} x {words:,} from bag of words")
    return LabelledMatrix(
        csr_array(vstack(blocks, format="csr")), column_labels=labels, reading=reading
    )


def _header_count(file: TextFile, what: str) -> int:
    line = file.next_line()
    if line is None or not _COUNT.fullmatch(line):
        found = "the end of the file" if line is None else quote_for_message(line)
        raise file.error(f"expected the number of {what} alone on a line, found {found}")
    return int(line)


def _entries(file: TextFile, documents: int, words: int, entries: int) -> Iterator[EntryBatch]:
    seen = 0
    for block in file.number_blocks(3):
        if seen + len(block.values) > entries:
            raise block.error(entries - seen, f"the header counts only {entries:,} entries")
        seen += len(block.values)
        rows = whole_numbers(block, 0, 1, documents, "document")
        yield rows - 1, whole_numbers(block, 1, 1, words, "word") - 1, block.values[:, 2]
    if seen < entries:
        raise file.error(f"the file is truncated: it has {seen:,} of {entries:,} entries")
