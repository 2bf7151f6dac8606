"""From what the user typed to a list of matrices, each with a place for its results."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from dask_opt import InputError, MissingExtraError
from dask_opt.storage import (
    MatrixInfo,
    check_bucket,
    describe_matrix,
    find_matrices,
    hide_secrets,
    is_folder,
    is_url,
    maps_in_file,
    open_filesystem,
    split_part,
)
from dask_opt.workflows import printable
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
    #: Where its weights go, if it is one of the maps of a `MapCollection`.
    collected_at: str | None = None

    def file(self, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def expected_outputs(self) -> list[str]:
        """The report, and the files that it lists. A job runs again if one is gone."""
        return [str(self.file("json")), *map(str, read_report(self.stem).get("files", ()))]


class CollectedMap(NamedTuple):
    """One resolution or cell: the name of its job, its place in the file, and its bins."""

    job: str
    group: str
    bins: int


@dataclass(frozen=True)
class MapCollection:
    """An .mcool or .scool whose maps are all balanced, and the copy that gets their weights."""

    source: str
    path: Path
    maps: list[CollectedMap]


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
    collect_from: int | None,
) -> tuple[list[tuple[MatrixInput, Header]], list[MapCollection]]:
    """The matrices and their headers.

    An .scool, and an .mcool with `collect_from` resolutions or more, give all their maps.
    """
    if store is not None and is_url(store):
        _check_store_url(hide_secrets(store))
    if chromosomes or by_chromosome or selection.get("resolution"):
        collect_from = None
    paths = {absolute_location(path): path for path in _expand_folders(inputs, out)}.values()
    groups = {
        path: maps for path in paths if collect_from and (maps := _read_groups(path, collect_from))
    }
    sources = (name for path in paths for name in _sources_of(path, groups.get(path, {})))
    found = []
    for source in {absolute_location(name): name for name in sources}.values():
        whole = _read_header(source, selection)
        parts: Sequence[str | None] = chromosomes or [None]
        if by_chromosome and not chromosomes and isinstance(whole, MatrixInfo):
            parts = whole.chromosomes or [None]
            if whole.format == "bg2" and whole.shape is None:
                whole = InputError(
                    f"{source}: it lists no chromosomes. Name each with --chromosome."
                )
            elif not whole.chromosomes and whole.shape is not None:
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
    collections = _collect(groups, items, out)
    _protect_inputs([item for item, _ in items], [str(each.path) for each in collections])
    return items, collections


def _read_groups(path: str, least: int) -> dict[str, int]:
    # A bad file is reported by its own job.
    with suppress(InputError, MissingExtraError):
        groups = {} if path.lower().startswith("suitesparse:") else maps_in_file(path)
        if len(groups) >= least or any(group.startswith("/cells/") for group in groups):
            return groups
    return {}


def _sources_of(path: str, groups: dict[str, int]) -> list[str]:
    """The one resolution of an .mcool needs no name."""
    lone = len(groups) == 1 and next(iter(groups)).startswith("/resolutions/")
    return [path] if lone or not groups else [f"{path}::{group}" for group in groups]


def _collect(
    groups: dict[str, dict[str, int]], items: list[tuple[MatrixInput, Header]], out: Path
) -> list[MapCollection]:
    """A collection for each file. Those of `items` that are its maps learn their place in it."""
    position = {item.source: k for k, (item, _) in enumerate(items)}
    names = {path: output_name("scale", absolute_location(path)) for path in groups}
    counts = Counter(name.short.casefold() for name in names.values())
    collections = []
    for path, maps in groups.items():
        places = [position[absolute_location(source)] for source in _sources_of(path, maps)]
        members = [items[k][0] for k in places]
        shared = counts[names[path].short.casefold()] > 1 or all(
            member.stem.name != output_name("scale", member.source).short for member in members
        )
        suffix = "scool" if next(iter(maps)).startswith("/cells/") else "mcool"
        target = out / f"{names[path].unique if shared else names[path].short}.{suffix}"
        collected = []
        for k, member, (group, bins) in zip(places, members, maps.items(), strict=True):
            collected.append(CollectedMap(printable(member.name), group, bins))
            items[k] = replace(member, collected_at=f"{target}::{group}"), items[k][1]
        collections.append(MapCollection(absolute_location(path), target, collected))
    return collections


def absolute_location(source: str) -> str:
    """A path made absolute, since workers have a working directory of their own; or a URL."""
    source = hide_secrets(source)
    path, part = split_part(source)
    if is_url(path) or source.lower().startswith("suitesparse:"):
        return source
    return os.path.abspath(path) + ("" if part is None else f"::{part}")


def _check_store_url(url: str) -> None:
    """Refuse a mistyped place for the results before the work, and not after it."""
    try:
        check_bucket(*open_filesystem(url))
    except OSError as error:
        raise InputError(f"--store {url}: {error}") from None


def _expand_folders(inputs: Sequence[str], out: Path) -> Iterator[str]:
    for source in map(hide_secrets, inputs):
        if not is_folder(source):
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


def _protect_inputs(items: list[MatrixInput], others: list[str]) -> None:
    """Results take their input's name, so they must go to another folder."""
    sources = {_canonical(split_part(item.source)[0]) for item in items}
    results = [f"{item.store_stem}.zarr" for item in items] + others
    results += [str(item.file(end)) for item in items for end in ("mtx", "mtx.gz", "npz", "cool")]
    for result in results:
        if _canonical(result) in sources:
            raise InputError(
                f"{result} is an input, and a result could replace it. Choose another --out."
            )


def _canonical(location: str) -> str:
    location = location.removeprefix("file://")
    return location.rstrip("/") if "://" in location else os.path.realpath(location)
