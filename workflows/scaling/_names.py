"""Matching the rows of a file of targets or weights to those of the matrix, by their names."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from dask_opt import FloatArray, InputError, IntArray
from dask_opt.storage import LabelledMatrix
from dask_opt.storage.text import counts_from, fold_name, list_names
from dask_opt.workflows.scaling._settings import ScaleSettings, TargetFile
from dask_opt.workflows.scaling._summary import AxisLabels


def match_targets(settings: ScaleSettings, axes: AxisLabels) -> tuple[ScaleSettings, str]:
    """The settings with their targets in the matrix's order, and an end for the line on reading."""
    sums, said = {"target": settings.target, "column_target": settings.column_target}, ""
    for key, labels in (("target", axes.labels), ("column_target", axes.column_labels)):
        if key in settings.target_names:
            path, names = settings.target_names[key]
            if key == "column_target" and labels is None and axes.labels is not None:
                labels = axes.labels if len(axes.labels) == len(names) else None
            order, how = _match(path, names, labels, "column" if key != "target" else "row")
            sums[key], said = sums[key][order], f"{said}. {how}"
    rows, columns = axes.labels, axes.column_labels
    if rows and columns and rows != columns and sorted(rows) == sorted(set(columns)):
        if settings.add_diagonal or settings.filters.get("ignore_diags"):
            raise InputError(
                "its columns have the names of its rows in another order, so its diagonal does "
                "not pair each row with itself. Sort them alike."
            )
        if sums["column_target"] is None and np.shape(sums["target"]) == (len(rows),):
            sums["column_target"] = sums["target"][_match("", rows, columns, "column")[0]]
    return dataclasses.replace(settings, **sums), said


def match_vector(file: TargetFile, labels: Sequence[str] | None) -> FloatArray:
    """The numbers of a file in the order of `labels`."""
    return (
        file.values[_match(file.path, file.names, labels, "row")[0]] if file.names else file.values
    )


def match_weights(path: str, weights: LabelledMatrix, axes: AxisLabels) -> csr_array:
    """The matrix W with its rows and columns in the order of the matrix's own."""
    matrix = weights.matrix
    if weights.labels is not None and axes.labels is not None:
        matrix = matrix[_match(path, weights.labels, axes.labels, "row")[0]]
    if weights.column_labels is not None and axes.column_labels is not None:
        matrix = matrix[:, _match(path, weights.column_labels, axes.column_labels, "column")[0]]
    matrix.sort_indices()
    return matrix


def _match(
    path: str, names: Sequence[str], labels: Sequence[str] | None, axis: str
) -> tuple[IntArray, str]:
    """For each label the place of its name, and a sentence on how they were matched."""
    in_order = np.arange(len(names))
    if labels is not None and tuple(names) == tuple(labels):
        return in_order, f"{path} is matched by name"
    if (
        labels is not None
        and counts_from(list(labels), 0, 1)
        and not any(map(str.isdecimal, names))
    ):
        labels = None  # pandas and R number the rows that have no names.
    numbered = counts_from(sorted(names, key=lambda name: (len(name), name)), 0, 1)
    if labels is None or (numbered and not set(labels) <= set(names)):
        if numbered and (labels is None or not any(map(str.isdecimal, labels))):
            return np.argsort(list(map(int, names))), f"{path} is matched by {axis} number"
        if labels is None:
            cause = f"the matrix does not name its {axis}s"
            return in_order, f"Warning: {path} is matched by position, since {cause}"
    if not set(labels) <= set(names) and len({*map(fold_name, labels)}) == len(set(labels)):
        keys, wanted = list(map(fold_name, names)), list(map(fold_name, labels))
    else:
        keys, wanted = list(names), list(labels)
    places = {key: k for k, key in enumerate(keys)}
    if missing := [label for label, key in zip(labels, wanted, strict=True) if key not in places]:
        raise InputError(
            f"{path} names no {axis} {list_names(missing)}. Its names, such as "
            f"{list_names(names[:3])}, are matched to the matrix's. Without names it is "
            "matched by position."
        )
    counts = Counter(keys) | Counter(wanted)
    if repeated := [key for key in dict.fromkeys(wanted) if counts[key] > 1]:
        raise InputError(f"{path} cannot be matched by name: {list_names(repeated)} is repeated")
    used = set(wanted)
    unused = [name for name, key in zip(names, keys, strict=True) if key not in used]
    rest = f", without {list_names(unused)}" if unused else ""
    return np.array([places[key] for key in wanted]), f"{path} is matched by name{rest}"
