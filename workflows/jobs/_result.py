"""What a run of jobs returns."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dask_opt import Summarized, abbreviate, shorten
from dask_opt.storage.runs import JobRecord

_MOST_SHOWN = 10


@dataclass(frozen=True, kw_only=True, repr=False)
class JobsResult(Summarized):
    """What `scale`, `spectral` and `solve_sdp` return: how each of their jobs ended.

    A job that fails raises nothing, so that the others go on. Check `exit_status`, or each record.

    Attributes
    ----------
    records : tuple of JobRecord
        One for each job, in the order of the inputs.
    out : Path
        The run's directory.

    Examples
    --------
    >>> import tempfile
    >>> from dask_opt.workflows import solve_sdp
    >>> with tempfile.TemporaryDirectory() as out:
    ...     result = solve_sdp("missing.dat-s", out=out, progress=False)
    >>> result.exit_status, [record.status for record in result.records]
    (2, ['invalid'])
    """

    records: tuple[JobRecord, ...]
    out: Path

    @property
    def exit_status(self) -> int:
        """0 if every job reached an answer, 2 if an input was bad, else 1."""
        if any(record.state == "invalid" for record in self.records):
            return 2
        return 0 if all(record.answered for record in self.records) else 1

    def _summary(self) -> dict[str, str]:
        counts = Counter(record.status for record in self.records).most_common()
        tally = ", ".join(f"{count} {status}" for status, count in counts)
        # Of many jobs, those without an answer are the ones to look at.
        places = sorted(range(len(self.records)), key=lambda place: self.records[place].answered)
        return {
            "exit_status": str(self.exit_status),
            "records": f"<{tally or 'none'}>",
            **{f"records[{p}]": _outline(self.records[p]) for p in sorted(places[:_MOST_SHOWN])},
            "out": abbreviate(self.out),
        }


def _outline(record: JobRecord) -> str:
    figures = [(name, record.fields.get(name)) for name in ("objective", "residual")]
    words = [f"{name} {abbreviate(value)}" for name, value in figures if value is not None]
    outcome = ", ".join(filter(None, [record.status, *words, record.error]))
    return f"<{shorten(record.name, 60)}: {shorten(outcome, 200)}>"
