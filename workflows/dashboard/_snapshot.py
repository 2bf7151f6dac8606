"""What the page needs of a run of any kind, as of one instant."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]

#: Rows carry the start of a long text, and details all of it.
EXCERPT_LENGTH = 300


@dataclass(frozen=True)
class CostlyPart:
    """Something costly, to be computed again only when its `version` has changed."""

    version: object
    compute: Callable[[], Any]


@dataclass(frozen=True)
class RunSnapshot:
    """A run: facts about the whole in `head`, and a row with an ``id`` for each trial or job."""

    head: Json
    rows: list[Json] = field(default_factory=list)
    parts: dict[str, CostlyPart] = field(default_factory=dict)
    #: The details of the rows with these ids, in their order.
    details: Callable[[Iterable[Any]], Iterator[Json]] = lambda ids: iter(())
    #: All ids, the most interesting first. A large report keeps the details of only the first.
    by_interest: list[Any] = field(default_factory=list)
