"""From what the user typed to a list of matrices, each with a place for its results."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_opt import InputError, MissingExtraError
from dask_opt.storage import MatrixInfo, describe_matrix, find_matrices
from dask_opt.workflows.jobs import output_name

#: What a file's header says, or why it cannot be read. One bad file must not stop the others.
Header = MatrixInfo | Exception


@dataclass(frozen=True)
class MatrixInput:
    """One matrix to scale, and the start of the names of its results."""

    #: As the user typed it, with the chromosome if there is one.
    name: str
    source: str
    #: The keywords of `read_matrix` that choose a part of the source, such as a resolution.
    selection: dict[str, Any]
    #: The path of its files in the run's directory, without a suffix.
    stem: Path
    #: Where its stores go: `stem`, or the same under ``--store``.
    store_stem: str

    def file(self, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def expected_outputs(self) -> list[str]:
        """The report, and the files that it lists. A job runs again if one is gone."""
        return [str(self.file("json")), *map(str, read_report(self.stem).get("files", ()))]


def read_report(stem: Path) -> dict[str, Any]:
    """The report of an earlier run, or nothing."""
    try:
        report = json.loads(Path(f"{stem}.json").read_bytes())
        return {"files": list(report["files"]), "source": report["source"]}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def list_inputs(
    inputs: Sequence[str],
    *,
    out: Path,
    store: str | None,
    chromosomes: Sequence[str],
    by_chromosome: bool,
    selection: dict[str, Any],
) -> list[tuple[MatrixInput, Header]]:
    found = []
    for source in {absolute_location(path): path for path in _expand_folders(inputs, out)}.values():
        whole = _read_header(source, selection)
        parts: Sequence[str | None] = chromosomes or [None]
        if by_chromosome and not chromosomes and isinstance(whole, MatrixInfo):
            parts = whole.chromosomes or [None]
            if not whole.chromosomes and whole.shape is not None:
                whole = InputError(f"{source}: --by-chromosome needs a contact map with bins")
        for part in dict.fromkeys(parts):
            chosen = selection if part is None else {**selection, "chromosome": part}
            found.append((source, part, chosen, _read_header(source, chosen) if part else whole))
    stems = _stems([(absolute_location(source), part) for source, part, _, _ in found], out)
    items = []
    for (source, part, chosen, info), stem in zip(found, stems, strict=True):
        name = source if part is None else f"{source} {part}"
        place = (
            str(out / stem) if store is None else f"{absolute_location(store).rstrip('/')}/{stem}"
        )
        items.append(
            (MatrixInput(name, absolute_location(source), chosen, out / stem, place), info)
        )
    _protect_inputs([item for item, _ in items])
    return items


def absolute_location(source: str) -> str:
    """A path made absolute, since workers have a working directory of their own; or a URL."""
    if "://" in source or source.lower().startswith("suitesparse:"):
        return source
    path, mark, part = (source, "", "") if os.path.exists(source) else source.partition("::")
    return os.path.abspath(path) + mark + part


def _expand_folders(inputs: Sequence[str], out: Path) -> Iterator[str]:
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


def _read_header(source: str, selection: dict[str, Any]) -> Header:
    try:
        return describe_matrix(source, **selection)
    except (InputError, MissingExtraError) as error:
        return error


def _stems(sources: list[tuple[str, str | None]], out: Path) -> list[str]:
    """Names for results: the file's own, with a hash of its path if another has that name."""
    names = [output_name("scale", *source) for source in sources]
    counts = Counter(name.short.casefold() for name in names)
    return [
        name.unique
        if counts[name.short.casefold()] > 1
        or read_report(out / name.short).get("source", list(source)) != list(source)
        else name.short
        for name, source in zip(names, sources, strict=True)
    ]


def _protect_inputs(items: list[MatrixInput]) -> None:
    """Results take their input's name, so they must go to another folder."""
    sources = {_canonical(item.source.partition("::")[0]) for item in items}
    for item in items:
        files = [str(item.file(suffix)) for suffix in ("mtx", "mtx.gz", "npz", "cool")]
        for result in (f"{item.store_stem}.zarr", *files):
            if _canonical(result) in sources:
                raise InputError(
                    f"{result} is an input, and a result could replace it. Choose another --out."
                )


def _canonical(location: str) -> str:
    location = location.removeprefix("file://")
    return location.rstrip("/") if "://" in location else os.path.realpath(location)
