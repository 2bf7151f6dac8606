"""A run of solver jobs, in the shape that the page draws."""

import base64
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

from dask_opt.storage.runs import Heatmap, JobLedger, JobRecord
from dask_opt.workflows.dashboard._snapshot import EXCERPT_LENGTH, CostlyPart, Json, RunSnapshot

#: From pale to dark, as contact maps are usually drawn.
_HEATMAP_COLOURS = ("#fff3c4", "#fdbb57", "#f0662e", "#c11b33", "#5c0a3c", "#12020f")
_FIGURE_BYTES = 5_000_000


def jobs_snapshot(directory: Path, *, live: bool) -> RunSnapshot | None:
    """The ledger in `directory`, or None if it has not begun."""
    with JobLedger(directory, readonly=True) as ledger:
        meta, records, notes = ledger.meta(), ledger.records(), ledger.notes()
    if not meta:
        return None
    columns = [
        name for name in meta["columns"] if name not in ("input", "status", "seconds", "out")
    ]
    by_name = {record.name: record for record in records}

    def details(names: Iterable[str]) -> Iterator[Json]:
        with JobLedger(directory, readonly=True) as ledger:
            for name in names:
                yield {
                    "fields": by_name[name].fields,
                    "details": by_name[name].details or by_name[name].error,
                    "history": ledger.history(name),
                    "heatmaps": [_picture(heatmap) for heatmap in ledger.heatmaps(name)],
                }

    finished = not any(record.state in ("pending", "running") for record in records)
    return RunSnapshot(
        head={
            "kind": "jobs",
            "name": " · ".join(dict.fromkeys([meta["command"], directory.name])),
            "command": meta["command"],
            "finished": finished,
            "ending": "finished" if finished else "interrupted",
            "columns": columns,
        },
        rows=[_row(record, notes.get(record.name), columns, live) for record in records],
        parts={"figures": _figures(directory / "regret.png")},
        details=details,
        by_interest=[record.name for record in sorted(records, key=lambda r: r.answered)],
    )


def _row(record: JobRecord, note: str | None, columns: list[str], live: bool) -> Json:
    if record.state == "running" and not live:  # As a killed run leaves it.
        record, note = JobRecord(name=record.name, state="pending"), None
    timed = record.started is not None and record.seconds is not None
    return {
        "id": record.name,
        "state": record.state,
        "status": record.status,
        "answered": record.answered,
        "cells": [record.fields.get(column) for column in columns],
        "error": record.error and record.error[:EXCERPT_LENGTH],
        "note": note,
        "worker": record.worker,
        "started": record.started,
        "finished": (record.started or 0) + (record.seconds or 0) if timed else None,
        "seconds": record.seconds,
    }


def _picture(heatmap: Heatmap) -> Json:
    import numpy as np
    from PIL import Image, ImageColor

    values = np.frombuffer(heatmap.data, "<f4").reshape(heatmap.height, heatmap.width)
    shown = np.isfinite(values) & ((values > 0) | (not heatmap.log))
    levels = np.zeros(values.shape, np.uint8)  # Level 0 is blank.
    low = high = None
    if shown.any():
        seen = values[shown].astype(float)
        # A few extreme cells must not take all the contrast.
        low, high = np.quantile(seen, [0.01, 0.999], method="nearest").tolist()
        if low == high:
            low, high = float(seen.min()), float(seen.max())
        seen = seen.clip(low, high)
        seen = np.log(seen) if heatmap.log else seen
        spread = np.ptp(seen)
        levels[shown] = 1 + np.rint(254 * (seen - seen.min()) / spread) if spread else 180
    stops = np.array([ImageColor.getrgb(colour) for colour in _HEATMAP_COLOURS])
    places = np.linspace(0, len(_HEATMAP_COLOURS) - 1, 255)
    ramp = np.column_stack(
        [np.interp(places, range(len(_HEATMAP_COLOURS)), part) for part in stops.T]
    )
    image = Image.fromarray(levels)
    image.putpalette(b"\xff\xff\xff" + ramp.astype(np.uint8).tobytes())
    image.save(png := io.BytesIO(), "PNG")
    scale = {"low": low, "high": high, "log": heatmap.log, "ramp": _HEATMAP_COLOURS}
    return {"title": heatmap.title, "image": _data_url(png.getvalue()), **scale}


def _figures(path: Path) -> CostlyPart:
    """The plot of a whole run, if its command drew one."""
    if not path.is_file() or path.is_symlink() or path.stat().st_size > _FIGURE_BYTES:
        return CostlyPart(None, list)
    return CostlyPart(
        path.stat().st_mtime_ns,
        lambda: [{"title": path.stem, "image": _data_url(path.read_bytes())}],
    )


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
