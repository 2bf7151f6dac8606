"""A corpus that needs no download: the language reference that comes with Python."""

import re
from importlib import import_module

from scipy.sparse import csr_array

from dask_opt import InputError
from dask_opt.storage.matrix import LabelledMatrix

NAME = "python"
_WORDS_A_DOCUMENT = 100


def python_reference() -> LabelledMatrix:
    """The word counts of the texts behind ``help()``, cut into passages of equal length."""
    from sklearn.feature_extraction.text import CountVectorizer

    try:
        topics = import_module("pydoc_data.topics").topics
    except ModuleNotFoundError:
        raise InputError("this Python was installed without its help texts (pydoc_data)") from None
    # Several topics repeat each other's paragraphs.
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    words = re.findall(r"\b[a-z]{3,}\b", " ".join(paragraphs).lower())
    starts = range(0, len(words), _WORDS_A_DOCUMENT)
    counter = CountVectorizer(stop_words="english", min_df=3)
    counts = counter.fit_transform(" ".join(words[at : at + _WORDS_A_DOCUMENT]) for at in starts)
    vocabulary = tuple(map(str, counter.get_feature_names_out()))
    return LabelledMatrix(csr_array(counts, dtype=float), column_labels=vocabulary)
