"""The SuiteSparse collection's .tar.gz archives. Nothing is unpacked to disk."""

import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath

from dask_opt.storage import open_binary
from dask_opt.storage.formats import _matrix_market, _rutherford_boeing
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource
from dask_opt.storage.matrix import EntryBatch
from dask_opt.storage.text import TextFile

_MAX_MEMBERS = 100_000
_SUFFIXES = (".mtx", ".rb", ".hb", ".rsa", ".rua", ".psa", ".pua")


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_binary(request.path) as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        member = _find_member(archive, request)
        content = archive.extractfile(member)
        assert content is not None
        file = TextFile(content, f"{request.path}::{member.name}", lenient=True)
        if member.name.lower().endswith(".mtx"):
            source = _matrix_market.parse(file)
        else:
            source = _rutherford_boeing.parse(file, request.scratch)

        def batches() -> Iterator[EntryBatch]:
            yield from source.batches()
            while stream.read(1 << 20):  # gzip checks its sum only at the very end.
                pass

        yield replace(source, batches=batches)


def _find_member(archive: tarfile.TarFile, request: MatrixRequest) -> tarfile.TarInfo:
    """The member asked for, or else NAME/NAME.mtx, beside which stand right-hand sides."""
    members = {}
    for count, member in enumerate(archive):
        if count == _MAX_MEMBERS:
            raise request.error(f"an archive may have at most {_MAX_MEMBERS:,} members")
        path = PurePosixPath(member.name)
        if member.isfile() and path.suffix.lower() in _SUFFIXES and path.name[0] != ".":
            usual = request.part is None and path.stem == path.parent.name
            if usual or request.part in (member.name, path.name):
                return member
            members[member.name] = member
    return members[request.choose(members)]
