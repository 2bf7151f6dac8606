"""How a new store, of a matrix or a solution, takes the place of an old one.

A store is written in a hidden folder beside its place, with ``zarr.json`` last. A pointer file
then names that folder, the folder moves into place, and the pointer goes. While the place has no
``zarr.json``, readers follow the pointer, so at every moment they find the old or the new store.
"""

import json
import re
import uuid
from typing import Any

from dask_opt import InputError
from dask_opt.storage.matrix._arrays import METADATA
from dask_opt.storage.matrix._folder import Folder

FORMAT_VERSION = 1
#: The kinds of store that also have a later version.
NEWEST_VERSIONS = {"solution": 2}
#: The root group's attribute that holds our manifest. The other attributes are anndata's.
MANIFEST_KEY = "dask_opt"

_MEMBERS = {"data", "indices", "indptr", "bins", "labels", "column_labels", "vectors", METADATA}


def read_manifest(folder: Folder, name: str, kind: str = "matrix") -> dict[str, Any] | None:
    """The store's own attributes, or None if `folder` holds no whole store of this `kind`."""
    try:
        manifest = json.loads(folder.get(METADATA) or b"")["attributes"][MANIFEST_KEY]
        found, version = manifest["kind"], int(manifest["format_version"])
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return None
    if found != kind:
        return None
    if version > (newest := NEWEST_VERSIONS.get(kind, FORMAT_VERSION)):
        raise InputError(
            f"{name}: this {kind} store has format version {version}, and this dask-opt reads "
            f"up to version {newest}. Upgrade dask-opt."
        )
    return dict(manifest)


def find_store(
    place: Folder, name: str, kind: str = "matrix"
) -> tuple[Folder, dict[str, Any]] | None:
    """The folder and manifest of the store that belongs at `place`."""
    if manifest := read_manifest(place, name, kind):
        return place, manifest
    # The place is tried again, since a move may have ended meanwhile.
    for folder in (_pointed_at(place), place):
        if folder is not None and (manifest := read_manifest(folder, name, kind)):
            return folder, manifest
    return None


def begin_staging(place: Folder, name: str, kind: str = "matrix") -> Folder:
    """A new staging folder for `place`, after tidying what killed writers left."""
    if not place.parent.path:
        raise InputError(f"{name}: a store needs a name of its own, as in s3://BUCKET/NAME.zarr")
    place.parent.make()
    if (staged := _pointed_at(place)) is not None:
        if read_manifest(staged, name, kind) and not read_manifest(place, name, kind):
            place.replace_with(staged, METADATA)
        place.parent.delete(_pointer(place))
    _check_replaceable(place, name, kind)
    for entry in place.parent.names():
        if re.fullmatch(_staging_pattern(place) + "(-old)?", entry):
            place.parent.child(entry).remove()
        elif entry.startswith(_pointer(place) + ".partial-"):
            place.parent.delete(entry)
    staging = place.parent.child(f".{place.name}.partial-{uuid.uuid4().hex[:12]}")
    staging.make()
    return staging


def publish(staging: Folder, place: Folder, name: str, kind: str = "matrix") -> None:
    """Move a whole store into its place."""
    _check_replaceable(place, name, kind)
    staging.sync()
    place.parent.put(_pointer(place), staging.name.encode(errors="surrogateescape"))
    place.parent.sync()
    place.replace_with(staging, METADATA)
    place.parent.delete(_pointer(place))


def discard_staging(staging: Folder, place: Folder) -> None:
    """Remove a staging folder, unless it is on its way into place and may be the only copy."""
    if _pointed_at(place) != staging:
        staging.remove()


def _check_replaceable(place: Folder, name: str, kind: str) -> None:
    try:
        names = {entry for entry in place.names() if not entry.startswith(".DS_")}
    except NotADirectoryError:
        names = {place.name}
    remains = "indptr" in names and names <= _MEMBERS - {METADATA}
    if names and not remains and not read_manifest(place, name, kind):
        raise InputError(
            f"{name}: something other than a dask-opt {kind} store is here, and is left alone. "
            "Choose another place."
        )


def _pointer(place: Folder) -> str:
    return f".{place.name}.next"


def _staging_pattern(place: Folder) -> str:
    return re.escape(f".{place.name}.partial-") + "[0-9a-f]{12}"


def _pointed_at(place: Folder) -> Folder | None:
    target = (place.parent.get(_pointer(place)) or b"").decode(errors="surrogateescape")
    return place.parent.child(target) if re.fullmatch(_staging_pattern(place), target) else None
