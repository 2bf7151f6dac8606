"""Sparse PCA on KOS against two peers, and on a generated corpus of the thesis's size.

python -m benchmarks.spca kos
python -m benchmarks.spca generate | memory | cluster [SHARE OF THE FULL SIZE]
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.common import OUT, data_dir, print_table, timed
from dask_opt.quadratic import sparse_pca
from dask_opt.storage import open_store, read_bag_of_words, read_matrix, write_store

NONZEROS = 30
DOCUMENTS, WORDS, TOKENS = 300_000, 100_000, 274
TOPICS, TOPIC_WORDS = 5, 60


def covariance_of(D):
    mean = D.mean(axis=0)
    return LinearOperator(
        (D.shape[1],) * 2, lambda x: (D @ x - mean @ x) @ D / (D.shape[0] - 1), dtype=float
    )


def leading(S):
    return eigsh(S, 1, v0=np.ones(S.shape[0]), tol=1e-3)[1][:, 0]


def truncated_power(D, k):
    """Yuan and Zhang's method, from the leading component and from the widest column."""
    S, variances = covariance_of(D), (D * D).mean(axis=0) - D.mean(axis=0) ** 2
    ends = []
    for x in (leading(S), np.eye(1, D.shape[1], variances.argmax())[0]):
        for _ in range(1000):
            product = S @ x
            product[np.argpartition(np.abs(product), -k)[:-k]] = 0.0
            x, before = product / np.linalg.norm(product), x
            if np.linalg.norm(x - before) < 1e-6:
                break
        ends.append(x)
    return max(ends, key=lambda x: x @ (S @ x))


def penalty_for(D, k):
    """The alpha at which scikit-learn's objective has k nonzeros, by its fixed-point equations."""
    S, root = covariance_of(D), np.sqrt(D.shape[0] - 1)
    start = leading(S)
    low, high = 0.0, root * np.abs(S @ start).max() / np.sqrt(start @ (S @ start))
    for _ in range(40):
        alpha, x = (low + high) / 2, start
        for _ in range(100):
            product = S @ x
            pull = root * product / np.sqrt(x @ product)
            if not (x := np.sign(pull) * np.maximum(np.abs(pull) - alpha, 0)).any():
                break
        if np.count_nonzero(x) == k:
            break
        low, high = (alpha, high) if np.count_nonzero(x) > k else (low, alpha)
    return alpha


def kos():
    from sklearn.decomposition import SparsePCA

    corpus = read_bag_of_words(data_dir() / "tables" / "docword.kos.txt")
    D, S = corpus.matrix, covariance_of(corpus.matrix)
    dense, alpha = D.toarray(), penalty_for(D, NONZEROS)

    def ours(**options):
        return sparse_pca(D, nonzeros=NONZEROS, **options).components[0]

    def scikit_learn(count):
        columns, x = np.argsort(-dense.var(axis=0))[:count], np.zeros(D.shape[1])
        x[columns] = SparsePCA(1, alpha=alpha, random_state=0).fit(dense[:, columns]).components_[0]
        return x

    methods = {
        "dask-opt": (ours, 5),
        "dask-opt, polish=False": (partial(ours, polish=False), 5),
        "truncated power method": (partial(truncated_power, D, NONZEROS), 5),
        "scikit-learn, on the 300 widest columns": (partial(scikit_learn, 300), 1),
        "scikit-learn": (partial(scikit_learn, D.shape[1]), 1),
    }

    def rows():
        for name, (method, repeats) in methods.items():
            seconds, x = timed(method, repeats=repeats)
            best = np.linalg.eigvalsh(np.cov(dense[:, x != 0].T))[-1]
            yield name, np.count_nonzero(x), f"{x @ (S @ x) / (x @ x):.4f}", f"{best:.4f}", seconds

    print_table(["Method", "Nonzeros", "Variance", "Best on its support", "Seconds"], rows())
    found = sparse_pca(D, 5, nonzeros=NONZEROS, nonnegative=True)
    words = [[corpus.column_labels[j] for j in np.argsort(-x)[:8]] for x in found.components]
    print_table(
        ["Variance", "First words"], zip(found.variances, map(" ".join, words), strict=True)
    )


def topic_words():
    """The columns of each planted topic."""
    chosen = np.random.default_rng(0).choice(np.arange(200, 20_000), TOPICS * TOPIC_WORDS, False)
    return chosen.reshape(TOPICS, TOPIC_WORDS)


def corpus_blocks(documents):
    """Zipf's law for most words; in half of the documents, a share comes from one topic."""
    random, topics, height = np.random.default_rng(1), topic_words(), 3000
    for _ in range(documents // height):
        shape = (height, TOKENS)
        words = (20 * (WORDS / 20 + 1) ** random.random(shape) - 20).astype(np.int32)
        topic = random.integers(2 * TOPICS, size=(height, 1))
        own = (topic < TOPICS) & (random.random(shape) < random.uniform(0, 0.6, (height, 1)))
        ranks = (TOPIC_WORDS * random.random(shape) ** 2).astype(int)
        words = np.where(own, topics[topic % TOPICS, ranks], words).astype(np.int32)
        entries = (np.ones(words.size), words.ravel(), np.arange(height + 1) * TOKENS)
        block = sp.csr_array(entries, shape=(height, WORDS))
        block.sum_duplicates()
        yield block


def store_path(share):
    return OUT / f"corpus-{share:g}.zarr"


def generate(share):
    documents = int(DOCUMENTS * share)
    store = write_store(store_path(share), corpus_blocks(documents), shape=(documents, WORDS))
    print(f"{store.shape[0]:,} x {store.shape[1]:,}, {store.nnz:,} nonzeros")


def recovered(supports):
    """How many planted topics are the whole support of some component."""
    return sum(any(set(found) <= set(topic) for found in supports) for topic in topic_words())


def memory(share):
    D = read_matrix(store_path(share))
    began = time.process_time()
    found = sparse_pca(D, TOPICS, nonzeros=NONZEROS, nonnegative=True)
    ended = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    for _ in range(5):
        (D @ np.ones(WORDS)) @ D
    seconds, one = ended - began, (time.process_time() - ended) / 5
    topics = recovered([np.flatnonzero(x) for x in found.components])
    header = ["Nonzeros", "Status", "Topics", "Products", "Other passes", "CPU seconds"]
    row = [D.nnz, found.status, topics, found.products, found.other_passes, seconds]
    print_table([*header, "Time in products", "Peak GB"], [[*row, seconds / one, peak]])


def cluster(share):
    """The whole command, with the memory of all its processes added up."""
    command = [sys.executable, "-m", "dask_opt", "spca", str(store_path(share)), "--json"]
    command += ["--nonzeros", str(NONZEROS), "--nonnegative", "--workers", "2"]
    with tempfile.TemporaryDirectory() as out:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen([*command, "--out", out], stdout=subprocess.PIPE)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        seconds, found = time.perf_counter() - began, json.loads(process.stdout.read())
    topics = recovered([component["columns"] for component in found["components"]])
    row = [open_store(store_path(share)).nnz, found["status"], topics, found["products"], seconds]
    header = ["Nonzeros", "Status", "Topics", "Products", "Seconds", "Peak GB"]
    print_table(header, [[*row, peak / 1e9]])


if __name__ == "__main__":
    part, *sizes = sys.argv[1:] or ["kos"]
    if part == "kos":
        kos()
    else:
        parts = {"generate": generate, "memory": memory, "cluster": cluster}
        parts[part](float(sizes[0]) if sizes else 1.0)
