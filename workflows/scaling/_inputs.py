"""From what the user typed to a list of matrices, each with a place for its results."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dask_opt import InputError, MissingExtraError
from dask_opt.storage import MatrixInfo, describe_matrix, find_matrices
from dask_opt.workflows.jobs import output_name
from dask_opt.workflows.scaling._results import Item, read_report

#: A header's description, or why there is none. One bad file must not stop the others.
Described = MatrixInfo | Exception


def list_items(
    inputs: Sequence[str],
    *,
    out: Path,
    store: str | None,
    chromosomes: Sequence[str],
    by_chromosome: bool,
    selection: dict[str, Any],
) -> list[tuple[Item, Described]]:
    found = []
    for source in {absolute(path): path for path in _expand(inputs, out)}.values():
        whole = _describe(source, selection)
        parts: Sequence[str | None] = chromosomes or [None]
        if by_chromosome and not chromosomes and isinstance(whole, MatrixInfo):
            parts = whole.chromosomes or [None]
            if not whole.chromosomes and whole.shape is not None:
                whole = InputError(f"{source}: --by-chromosome needs a contact map with bins")
        for part in dict.fromkeys(parts):
            chosen = selection if part is None else {**selection, "chromosome": part}
            found.append((source, part, chosen, _describe(source, chosen) if part else whole))
    stems = _stems([(absolute(source), part) for source, part, _, _ in found], out)
    items = []
    for (source, part, chosen, info), stem in zip(found, stems, strict=True):
        name = source if part is None else f"{source} {part}"
        place = str(out / stem) if store is None else f"{absolute(store).rstrip('/')}/{stem}"
        items.append((Item(name, absolute(source), chosen, out / stem, place), info))
    _protect_inputs([item for item, _ in items])
    return items


def absolute(source: str) -> str:
    """Workers have a working directory of their own."""
    if "://" in source or source.lower().startswith("suitesparse:"):
        return source
    path, mark, part = (source, "", "") if os.path.exists(source) else source.partition("::")
    return os.path.abspath(path) + mark + part


def _expand(inputs: Sequence[str], out: Path) -> Iterator[str]:
    for source in inputs:
        if not os.path.isdir(source):
            yield source
            continue
        paths = find_matrices(source)
        if out.resolve() != Path(source).resolve() and paths != [source]:
            # The results of an earlier run may lie inside the folder.
            paths = [path for path in paths if out.resolve() not in Path(path).resolve().parents]
        if not paths:
            raise InputError(f"{source}: this folder holds no matrix")
        yield from paths


def _describe(source: str, selection: dict[str, Any]) -> Described:
    try:
        return describe_matrix(source, **selection)
    except (InputError, MissingExtraError) as error:
        return error


def _stems(sources: list[tuple[str, str | None]], out: Path) -> list[str]:
    """Names for results: the file's own, with a mark of its path if another has that name."""
    names = [output_name("scale", *source) for source in sources]
    counts = Counter(name.short.casefold() for name in names)
    return [
        name.unique
        if counts[name.short.casefold()] > 1
        or read_report(out / name.short).get("source", list(source)) != list(source)
        else name.short
        for name, source in zip(names, sources, strict=True)
    ]


def _protect_inputs(items: list[Item]) -> None:
    """Results take their input's name, so they must go to another folder."""
    sources = {_place(item.source.partition("::")[0]) for item in items}
    for item in items:
        files = [str(item.file(suffix)) for suffix in ("mtx", "mtx.gz", "npz", "cool")]
        for result in (f"{item.store_stem}.zarr", *files):
            if _place(result) in sources:
                raise InputError(
                    f"{result} is an input, and a result could replace it. Choose another --out."
                )


def _place(location: str) -> str:
    location = location.removeprefix("file://")
    return location.rstrip("/") if "://" in location else os.path.realpath(location)
