"""The files that a scaling job leaves: a store, exports, a picture and a report."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from dask_opt.storage import MatrixStore, write_atomically
from dask_opt.storage.matrix import Annotations, json_value
from dask_opt.workflows.scaling._exports import export
from dask_opt.workflows.scaling._inputs import MatrixInput
from dask_opt.workflows.scaling._picture import save_png
from dask_opt.workflows.scaling._settings import ScaleSettings
from dask_opt.workflows.scaling._summary import SolveSummary


@dataclass(frozen=True)
class Destination:
    """Where an answer's store goes, and what it holds beside the entries."""

    url: str
    annotations: Annotations


def destination(item: MatrixInput, summary: SolveSummary) -> Destination:
    # An unconverged answer gets a name of its own, so that it never replaces a converged one.
    suffix = ".zarr" if summary.converged else ".unconverged.zarr"
    annotations = Annotations(
        bins=summary.axes.bins,
        labels=summary.axes.labels,
        column_labels=summary.axes.column_labels,
        attrs={"input": item.name, **asdict(summary.fields), "settings": summary.settings},
        vectors=summary.vectors,
    )
    return Destination(item.store_stem + suffix, annotations)


def write_report(
    item: MatrixInput, settings: ScaleSettings, summary: SolveSummary, store: MatrixStore | None
) -> dict[str, Any]:
    """Write the exports and the picture of `store`, then the report. Return the job's fields.

    An infeasible problem has no store, and gets only the report.
    """
    fields, files = asdict(summary.fields) | {"out": None}, []
    if store is not None:
        optimal = summary.converged
        exports = [export(item, store, suffix) for suffix in settings.export] if optimal else []
        fields |= {"out": store.url, "exports": exports}
        files = [
            store.url,
            *(path.partition("::")[0] for path in exports if path != item.collected_at),
        ]
        if settings.plot and optimal:
            save_png(item.file("png"), item.name, summary.heatmaps)
            fields["picture"] = str(item.file("png"))
    report = {
        "input": item.name,
        **fields,
        "masked_rows": summary.masked_rows,
        "masked_columns": summary.masked_columns,
        "infeasible_rows": summary.infeasible_rows,
        "masked_for_balance": summary.masked_for_balance,
        "settings": summary.settings,
        "files": files,
        "source": [item.source, item.selection.get("chromosome")],
    }
    write_atomically(item.file("json"), json.dumps(json_value(report, item.name)) + "\n")
    return fields | {"report": str(item.file("json"))}
