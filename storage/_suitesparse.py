"""Matrices of the SuiteSparse collection by name, downloaded once into a local cache."""

import base64
import http.client
import os
import re
import shutil
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dask_opt import InputError
from dask_opt.storage._files import PathLike, atomic_path, describe_error
from dask_opt.storage._remote_file import SPARE_BYTES
from dask_opt.storage._secrets import hide_secrets, reveal_secrets
from dask_opt.storage.text import read_text

DEFAULT_URL = "https://sparse.tamu.edu"
_NAME = r"[A-Za-z0-9_][\w.+-]{0,99}"
_TIMEOUT_SECONDS = 60


def fetch_suitesparse(
    name: str, *, base_url: str | None = None, cache: PathLike | None = None
) -> Path:
    """The local file of a matrix of the SuiteSparse collection, downloaded if need be.

    Parameters
    ----------
    name : str
        ``GROUP/NAME``, or a name that only one group has.
    base_url : str, optional
        A mirror. By default ``DASK_OPT_SUITESPARSE_URL``, or else the collection's own site.
    cache : str or path, optional
        By default ``DASK_OPT_CACHE``, or else ``dask-opt`` in the user's cache folder.

    Examples
    --------
    >>> fetch_suitesparse("HB/494_bus").name  # doctest: +SKIP
    '494_bus.tar.gz'
    """
    if not re.fullmatch(f"({_NAME}/)?{_NAME}", name, re.ASCII):
        raise InputError(f"{name!r} is no name of a SuiteSparse matrix, such as HB/494_bus")
    base = (base_url or os.environ.get("DASK_OPT_SUITESPARSE_URL") or DEFAULT_URL).rstrip("/")
    base = hide_secrets(base)
    if not base.startswith(("http://", "https://")):
        raise InputError(f"{base}: the collection's address must start with http:// or https://")
    folder = _cache_folder(cache) / "suitesparse"
    if "/" not in name:
        name = _with_group(name, base, folder)
    # Mirrors may carry only one of the collection's three formats.
    copies = {
        f"{base}/MM/{name}.tar.gz": folder / "MM" / f"{name}.tar.gz",
        f"{base}/mat/{name}.mat": folder / "mat" / f"{name}.mat",
        f"{base}/RB/{name}.tar.gz": folder / "RB" / f"{name}.tar.gz",
    }
    for path in copies.values():
        if path.is_file():
            return path
    for url, path in copies.items():
        if _download(url, path, _check_matrix):
            return path
    raise InputError(f"{base} has no matrix {name}. Groups and names are case-sensitive.")


def _cache_folder(given: PathLike | None) -> Path:
    if chosen := given or os.environ.get("DASK_OPT_CACHE"):
        return Path(chosen).expanduser().absolute()
    with suppress(OSError, RuntimeError):  # There may be no home, or none that can be written.
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dask-opt")
        usual.mkdir(parents=True, exist_ok=True)
        return usual
    spare = Path(tempfile.gettempdir(), f"dask-opt-cache-{os.getuid()}")
    with suppress(OSError):
        spare.mkdir(mode=0o700, exist_ok=True)
        if spare.lstat().st_uid == os.getuid():  # Another user could plant matrices in theirs.
            return spare
    raise InputError("there is no place for downloads. Name a folder in DASK_OPT_CACHE.")


def _with_group(name: str, base: str, folder: Path) -> str:
    """Look a bare name up in the collection's index, which is fetched anew if it lacks the name."""
    index, url = folder / "ssstats.csv", f"{base}/files/ssstats.csv"
    groups = _groups(index, name) if index.is_file() else []
    if not groups and _download(url, index, lambda path: _groups(path, name)):
        groups = _groups(index, name)
    if len(groups) == 1:
        return f"{groups[0]}/{name}"
    if groups:
        choices = ", ".join(f"{group}/{name}" for group in groups)
        raise InputError(f"several SuiteSparse matrices are named {name}. Choose from: {choices}")
    raise InputError(f"{url} lists no matrix {name}. Give it with its group, as in HB/494_bus.")


def _groups(index: Path, name: str) -> list[str]:
    return re.findall(f"^({_NAME}),{re.escape(name)},", read_text(index), re.MULTILINE | re.ASCII)


def _check_matrix(path: Path) -> None:
    """Keep error pages and cut archives out of the cache, where they would stay for good."""
    from dask_opt.storage._files import open_binary
    from dask_opt.storage.formats import damage_as_input_error, read_first_bytes

    head = read_first_bytes(str(path))
    if head[257:262] != b"ustar" and not head.startswith(b"MATLAB"):
        raise InputError(f"{path}: it is neither an archive nor a MATLAB file")
    with damage_as_input_error(str(path), "an archive"), open_binary(path) as file:
        while file.read(1 << 22):
            pass


class _NotFoundError(Exception):
    pass


def _download(url: str, path: Path, check: Callable[[Path], object]) -> bool:
    """Whether the server has `url`. If so, `path` is a whole copy that has passed `check`."""
    try:
        with atomic_path(path) as scratch:
            _transfer(url, scratch)
            try:
                check(scratch)
            except InputError as error:
                cause = str(error).removeprefix(str(scratch)).lstrip(":, ")
                raise InputError(f"{url}: the download is of no use: {cause}") from None
    except _NotFoundError:
        return False
    return True


def _request(url: str) -> urllib.request.Request:
    """urllib takes a mirror's login only as a header."""
    parts = urllib.parse.urlsplit(reveal_secrets(url))
    login, _, host = parts.netloc.rpartition("@")
    request = urllib.request.Request(parts._replace(netloc=host).geturl())
    if login:
        encoded = base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    return request


def _transfer(url: str, path: Path) -> None:
    room = shutil.disk_usage(path.parent).free - SPARE_BYTES
    try:
        with (
            urllib.request.urlopen(_request(url), timeout=_TIMEOUT_SECONDS) as reply,
            open(path, "wb") as file,
        ):
            expected = reply.length or 0
            while max(expected, file.tell()) <= room and (piece := reply.read(1 << 20)):
                file.write(piece)
            size = file.tell()
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
            if error.code == http.HTTPStatus.NOT_FOUND:
                raise _NotFoundError from None
        raise InputError(f"{url}: cannot download this: {describe_error(error)}") from None
    if max(expected, size) > room:
        raise InputError(f"{url}: {max(expected, size):,} bytes do not fit into {path.parent}")
    if size < expected:
        raise InputError(f"{url}: the download broke off after {size:,} of {expected:,} bytes")
