import re

import numpy as np

from dask_opt.workflows.examples import maxcut


def test_the_max_cut_example_finds_a_cut_within_the_guarantee(capsys):
    maxcut.main(40)
    bound, cut = map(float, re.search(r"by (\S+)\. .* (\d+)\.", capsys.readouterr().out).groups())
    assert 0.878 * bound <= cut <= bound


def test_a_matrix_of_rank_one_rounds_to_its_own_cut():
    weights, signs = maxcut.random_graph(30), np.resize([1.0, -1.0, -1.0], 30)
    side, cut = maxcut.round_cut(weights, np.outer(signs, signs), trials=3)
    assert (side == side[0]).tolist() == (signs > 0).tolist()
    assert cut == weights.toarray()[signs > 0][:, signs < 0].sum()
