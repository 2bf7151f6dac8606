import numpy as np
import pytest

from dask_opt.bayes import Categorical, Optimizer, Real, _auto

SPACE = {
    "low": Real(0, 1),
    "high": Real(0, 1),
    "kind": Categorical(["a", "b"]),
    "unused": Real(0, 1, when={"kind": ["b"]}),
}


def slope(p):
    return p["low"] + 1 - p["high"] + p.get("unused", -1)


def told_a_corner(**options):
    rng, optimizer = np.random.default_rng(0), Optimizer(SPACE, seed=0, **options)
    points = [{"low": u, "high": v, "kind": "a"} for u, v in rng.uniform(0.1, 0.9, (18, 2))]
    points += [{"low": 0, "high": 1, "kind": "a"}, {**points[0], "kind": "b", "unused": 0}]
    optimizer.tell(points, [slope(point) for point in points])
    return optimizer


def just_inside(batch):
    gaps = [sorted((p["low"], 1 - p["high"])) for p in batch if p["kind"] == "a"]
    return [gap for gap in gaps if 1e-3 <= gap[1] <= 0.05]


def test_a_dip_that_no_smooth_model_expects_beside_a_bound_is_found():
    optimizer = told_a_corner()
    for _ in range(2):
        batch = optimizer.ask(10)
        optimizer.tell(batch, [slope(p) - 0.2 * (0.003 < p["low"] < 0.03) for p in batch])
    assert optimizer.best.value < -1.1


@pytest.mark.parametrize("sizes", [[20], [1] * 20])
def test_batches_and_single_asks_both_try_just_inside(sizes):
    optimizer = told_a_corner()
    assert len(just_inside([point for size in sizes for point in optimizer.ask(size)])) >= 4


def test_the_trials_just_inside_keep_to_a_constraint():
    batch = told_a_corner(constraints=["low + high <= 1"]).ask(40)
    assert len(batch) == 40 and just_inside(batch)
    assert all(point["low"] + point["high"] <= 1 for point in batch)


def test_a_bound_is_left_alone_once_it_has_been_checked(monkeypatch):
    counts, near_bounds = [], _auto.near_bounds

    def counted(*arguments):
        counts.append(len(rows := near_bounds(*arguments)))
        return rows

    monkeypatch.setattr(_auto, "near_bounds", counted)
    optimizer = told_a_corner()
    optimizer.forget(optimizer.ask(20))
    points = [{"low": gap, "high": 1 - gap, "kind": "a"} for gap in np.linspace(0.002, 0.04, 20)]
    optimizer.tell(points, [slope(point) for point in points])
    optimizer.ask(20)
    assert counts == [8, 0]
