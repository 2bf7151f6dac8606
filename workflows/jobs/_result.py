"""What a run of jobs returns."""

from dataclasses import dataclass
from pathlib import Path

from dask_opt.storage.runs import JobRecord


@dataclass(frozen=True, kw_only=True)
class JobsResult:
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
