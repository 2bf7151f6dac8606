"""An estimate of the time to scale 10¹⁰ nonzeros, by the number of workers.

    python -m benchmarks.cluster_estimate DRIVER SCHEDULER

DRIVER and SCHEDULER are their n-vectors a pass, from ``python -m benchmarks.cluster scaling``.
The graphs are the real ones. What it costs to schedule them is measured here, on two workers.
"""

import argparse
import time
import timeit
from itertools import cycle, islice

import numpy as np

from benchmarks.common import print_table
from dask_opt.scaling import PairwiseSum
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.blocks import BLOCK_SIZE, _pass_graph
from dask_opt.workflows.blocks._shares import deal
from dask_opt.workflows.cluster import PickledCall, gather
from dask_opt.workflows.cluster._connect import connect

SIZE, BLOCKS = 3_000_000, 10**10 // BLOCK_SIZE
#: From benchmarks.scaling_large: the passes of a solve, and one worker's 122 ns a nonzero.
PASSES, COMPUTING_SECONDS = 25, 1220
#: The time of an n-vector on a link of 10 Gbit/s.
LINK_SECONDS = 8 * 8 * SIZE / 10e9


def sends_in_a_row(workers):
    """Copies of the call that go out, one after another, until the last worker has it."""
    sends, level = 1 + _pass_graph._FIRST, _pass_graph._FIRST
    while (workers := workers - level) > 0:
        sends, level = sends + _pass_graph._FAN_OUT, level * _pass_graph._FAN_OUT
    return sends


def sums_in_a_row(share):
    """Likewise the vectors that are received and added, on the slowest way up the tree."""
    if not share.parts:
        return 0
    received = 0
    for part in share.parts[:-1]:
        tree = PairwiseSum()
        for number in part.blocks:
            tree.add(number, 0.0)
        received += len(tree.partial)
    return received + max(map(sums_in_a_row, share.parts))


def scheduling_seconds(client, share):
    """CPU time of the driver and the scheduler for a pass whose tasks do nothing."""
    addresses = list(islice(cycle(client.nthreads()), len(share.workers)))
    nothing = PickledCall(lambda *_: None)

    def clock():
        return time.process_time() + client.run_on_scheduler(lambda: time.process_time())

    def one_pass():
        graph = _pass_graph.PassGraph("nothing", nothing, share, addresses)
        graph.reduce(nothing)
        gather(client, graph.submit(client))

    one_pass()
    started = clock()
    for _ in range(5):
        one_pass()
    return (clock() - started) / 5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("driver", type=float)
    parser.add_argument("scheduler", type=float)
    options = parser.parse_args()
    # The driver sees the call and the sum once each. The scheduler sees them 3 and 2 times.
    call = options.scheduler - 2 * options.driver
    result = options.driver - call
    vector = np.ones(SIZE)
    adding = min(timeit.repeat(lambda: vector + vector, number=1, repeat=9))

    def row(workers):
        share = deal(BLOCKS, (1,) * workers)
        computing = COMPUTING_SECONDS * max(map(len, share.of_each_worker())) / BLOCKS
        broadcast = PASSES * call * sends_in_a_row(workers) * LINK_SECONDS
        sums = PASSES * result * (sums_in_a_row(share) * (LINK_SECONDS + adding) + 2 * LINK_SECONDS)
        parts = computing, broadcast, sums, PASSES * scheduling_seconds(client, share)
        return workers, *parts, sum(parts)

    header = ["Workers", "Computing, s", "Broadcast, s", "Sums, s", "Scheduling, s", "In all, s"]
    with connect(RunOptions(workers=2)) as client:
        client.wait_for_workers(2)
        print_table(header, map(row, (30, 50, 100, 200, 400)))


if __name__ == "__main__":
    main()
