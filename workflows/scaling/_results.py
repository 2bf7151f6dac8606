"""What a scaling job leaves behind: a store, exports, a picture, a report and its fields."""

import dataclasses
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from dask_opt import FloatArray, InputError, Status
from dask_opt.scaling import Namer, Problem, Solution
from dask_opt.storage import Bins, MatrixStore, write_atomically, write_matrix, write_weights
from dask_opt.storage.matrix import Annotations, json_value
from dask_opt.workflows import RunOptions, print_message
from dask_opt.workflows.jobs import Job, JobsResult
from dask_opt.workflows.scaling._pictures import Window, draw
from dask_opt.workflows.scaling._settings import Settings


@dataclass(frozen=True)
class Item:
    """One matrix to scale, and the start of the names of its results."""

    name: str
    source: str
    selection: dict[str, Any]
    #: In the run's directory.
    stem: Path
    #: Where its stores go: `stem`, or the same under ``--store``.
    store_stem: str

    def file(self, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def earlier_files(self) -> list[str]:
        """The report, and the files that it lists. A job runs again if one is gone."""
        return [str(self.file("json")), *map(str, read_report(self.stem).get("files", ()))]


def read_report(stem: Path) -> dict[str, Any]:
    """The report of an earlier run, or nothing."""
    try:
        report = json.loads(Path(f"{stem}.json").read_bytes())
        return {"files": list(report["files"]), "source": report["source"]}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


@dataclass(frozen=True)
class Names:
    """What a source knows of its rows and columns."""

    bins: Bins | None
    labels: tuple[str, ...] | None
    column_labels: tuple[str, ...] | None

    def namer(self) -> Namer:
        if (bins := self.bins) is not None:
            chrom = bins.chrom
            return lambda k: f"{k} ({bins.names[chrom[k]]}:{bins.start[k]}-{bins.end[k]})"
        if (labels := self.labels) is not None and self.column_labels == labels:
            return lambda k: f"{k} ({labels[k]})"
        return str


@dataclass(frozen=True)
class Scaled:
    """A solved matrix, but for its entries. It is small enough to go back to the driver."""

    fields: dict[str, Any]
    #: Lists that are too long for a line of output.
    details: dict[str, Any]
    vectors: dict[str, Any]
    names: Names
    window: Window
    images: dict[str, FloatArray]


@contextmanager
def naming(name: str) -> Iterator[None]:
    """The solvers know no files, so their errors get the input's name here."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def refused_job(name: str, error: Exception) -> Job:
    """A job that only reports why its input cannot be read, as any other job would."""

    def refuse() -> NoReturn:
        raise error

    return Job(name=name, function=dict, load=refuse, small=True)


def say_messages(result: JobsResult, run: RunOptions) -> None:
    for record in result.records:
        if run.progress and record.fields.get("message"):
            print_message(f"{record.name}: {record.fields['message']}")


def summarise(
    settings: Settings, problem: Problem, found: Solution, names: Names, nonzeros: int | None
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The fields, details and vectors of `Scaled`."""
    view = problem.view
    masked_rows, masked_columns = map(np.flatnonzero, problem.sides(problem.masked))
    targets = problem.sides(problem.targets)[0]
    target, solved = float(targets.max()), found.answer is not None
    uniform = bool(((targets == target) | (targets == 0)).all())
    fields = {
        "status": found.status.value,
        "objective": found.objective if solved else None,
        "relative_objective": found.objective / target / target if solved and uniform else None,
        "residual": found.residual if solved else None,
        "iterations": found.iterations,
        "method": settings.method,
        "target": target if uniform else None,
        "shape": list(view.shape),
        "nonzeros": nonzeros,
        "symmetric": view.symmetric,
        "masked": masked_rows.size,
        "message": found.message or _hint(settings, problem, nonzeros),
    }
    details = {
        "masked_rows": masked_rows,
        "masked_columns": masked_columns,
        "infeasible_rows": found.infeasible_rows,
        "settings": _settings_of(settings, names),
    }
    vectors = {}
    kind = "weight" if settings.method == "balance" else "multiplier"
    for name, vector in ((kind, found.vector), ("masked", problem.masked)):
        vectors[name], columns = problem.sides(vector)
        if not view.symmetric:
            vectors[f"column_{name}"] = columns
    return fields, details, vectors


def _hint(settings: Settings, problem: Problem, nonzeros: int | None) -> str:
    if settings.method == "balance" or not nonzeros:
        return ""
    entries = problem.survey.counts.sum()
    if nonzeros > entries / 10 or problem.survey.total < 100 * problem.targets.sum():
        return ""
    return (
        f"The target is far below the matrix's own sums, so only {nonzeros:,} of {entries:,} "
        "entries stay positive. --target mean keeps its scale."
    )


def _settings_of(settings: Settings, names: Names) -> dict[str, Any]:
    values = settings.values("export", "region", "plot", "filters", "blacklist")
    for name in ("target", "column_target"):
        values[name] = "vector" if np.ndim(values[name]) else values[name]
    if settings.method == "balance":
        values |= dataclasses.asdict(settings.filters_for(names.bins))
    return values


#: Writes the entries to a URL, with these annotations.
Write = Callable[[str, Annotations], MatrixStore]


def save(item: Item, settings: Settings, scaled: Scaled, write: Write) -> dict[str, Any]:
    """Write all of a job's files, and return its fields."""
    fields, files, names = dict(scaled.fields), [], scaled.names
    fields["out"] = None
    if fields["status"] != Status.INFEASIBLE:
        optimal = fields["status"] == Status.OPTIMAL
        attrs = {"input": item.name, **scaled.fields, "settings": scaled.details["settings"]}
        # An answer of an earlier run is never replaced by less than an answer.
        store = write(
            item.store_stem + (".zarr" if optimal else ".unconverged.zarr"),
            {
                "bins": names.bins,
                "labels": names.labels,
                "column_labels": names.column_labels,
                "attrs": attrs,
                "vectors": scaled.vectors,
            },
        )
        fields["out"] = store.url
        fields["exports"] = [_export(item, store, s) for s in settings.export] if optimal else []
        files += [store.url, *(path.partition("::")[0] for path in fields["exports"])]
        if settings.plot and optimal:
            draw(item.file("png"), item.name, scaled.window, scaled.images)
            fields["picture"] = str(item.file("png"))
    report = {"input": item.name, **fields, **scaled.details, "files": files}
    report["source"] = [item.source, item.selection.get("chromosome")]
    fields["report"] = str(item.file("json"))
    write_atomically(item.file("json"), json.dumps(json_value(report, item.name)) + "\n")
    return fields


def _export(item: Item, store: MatrixStore, suffix: str) -> str:
    path = item.file(suffix)
    if suffix != "cool" or store.attrs["method"] != "balance":
        write_matrix(path, store)
        return str(path)
    # As cooler has it: the counts stay, and a column of weights balances them.
    attrs = {key: value for key, value in store.attrs["settings"].items() if value is not None}
    attrs |= {"converged": True, "divisive_weights": False}
    weights = store.vectors["weight"]
    return write_weights(item.source, weights, out=path, attrs=attrs, **item.selection)
