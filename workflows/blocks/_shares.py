"""Which worker takes which blocks, and whose sums are added to whose.

A run of blocks sums to one vector only if it is a branch of `PairwiseSum`'s tree: 16 to 31 is one
vector, but 17 to 30 is six. So the cuts between workers are the roundest binary numbers that
overload nobody.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

#: A worker may take this much more than an even share, for each doubling of two workers. The more
#: there are, the more of a pass is spent on sending sums, which rounder cuts make fewer.
_SLACK = 0.02


@dataclass(frozen=True)
class Share:
    """The blocks of some workers: of one, or else of up to four smaller groups."""

    blocks: range
    workers: range
    parts: tuple["Share", ...] = ()

    def of_each_worker(self) -> list[range]:
        return [blocks for part in self.parts for blocks in part.of_each_worker()] or [self.blocks]


@lru_cache(maxsize=8)
def deal(count: int, threads: tuple[int, ...]) -> Share:
    """Share `count` blocks among at most as many workers, by their numbers of threads."""
    slack = 1 + _SLACK * max(0, math.log2(len(threads) / 2))
    even = [count * own / sum(threads) for own in threads]
    room = [0, *accumulate(max(math.ceil(size), int(slack * size)) for size in even)]

    def group(share: Share) -> Share:
        if len(share.workers) == 1:
            return share
        # Four parts, not two, since each sum is a task that the scheduler spends time on.
        quarters = (quarter for half in _halve(share, room) for quarter in _halve(half, room))
        return Share(share.blocks, share.workers, tuple(map(group, quarters)))

    return group(Share(range(count), range(len(threads))))


def _halve(share: Share, room: list[int]) -> list[Share]:
    """Cut at the roundest block. The first k workers of all have room for ``room[k]`` blocks."""
    start, stop = share.blocks.start, share.blocks.stop
    first, last = share.workers.start, share.workers.stop
    if last - first == 1:
        return [share]
    choices = []
    for k in range(first + 1, last):
        low = max(start + k - first, stop - (room[last] - room[k]))
        high = min(stop - (last - k), start + room[k] - room[first])
        zeros = ((low - 1) ^ high).bit_length() - 1
        cut = high >> zeros << zeros
        fullness = max(
            (cut - start) / (room[k] - room[first]), (stop - cut) / (room[last] - room[k])
        )
        choices.append((-zeros, fullness, k, cut))
    *_, k, cut = min(choices)
    return [Share(range(start, cut), range(first, k)), Share(range(cut, stop), range(k, last))]
