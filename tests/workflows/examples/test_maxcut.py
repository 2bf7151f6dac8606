import re

from dask_opt.workflows.examples import maxcut


def test_the_max_cut_example_finds_a_cut_within_the_guarantee(capsys):
    maxcut.main(40)
    bound, cut = map(float, re.search(r"by (\S+)\. .* (\d+)\.", capsys.readouterr().out).groups())
    assert 0.878 * bound <= cut <= bound
