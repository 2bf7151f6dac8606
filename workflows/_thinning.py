"""A history of bounded length, for learning curves and solvers' residuals."""

from typing import Generic, TypeVar

T = TypeVar("T")


class ThinnedHistory(Generic[T]):
    """Keeps at most `most` items, an even number: the first, the last, and every 2ᵏ-th between."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._kept: list[T] = []
        #: The last item, if it is not among the kept ones.
        self._latest: list[T] = []
        self._count, self._stride = 0, 1

    @property
    def items(self) -> list[T]:
        return self._kept + self._latest

    @property
    def last(self) -> T | None:
        return (self._latest or self._kept)[-1] if self._count else None

    def add(self, item: T) -> None:
        if len(self._kept) == self._most:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._latest = [item]
        if self._count % self._stride == 0:
            self._kept.append(self._latest.pop())
        self._count += 1
