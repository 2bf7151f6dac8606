"""The names of the files that commands write for an input.

Programs read these files and runs resume by them, so a command's rule must never change. That is
why the rules differ in their details.
"""

import hashlib
import os
import re
from pathlib import Path
from typing import Literal, NamedTuple


class OutputName(NamedTuple):
    """A safe start for file names, in two forms."""

    #: The input's own name, without its folder and suffix.
    short: str
    #: The same with a digest of the whole path, for inputs of one name in different folders.
    unique: str


def output_name(
    command: Literal["qp", "spca", "sdp", "scale", "spectral"],
    source: str,
    chromosome: str | None = None,
) -> OutputName:
    """What `command` calls its results for `source`, or for one `chromosome` of it.

    Examples
    --------
    >>> output_name("sdp", "sdplib/theta1.dat-s.gz").short
    'theta1'
    >>> output_name("scale", "maps/liver.mcool::/resolutions/5000", "chr2").short
    'liver.5000.chr2'
    """
    if command in ("qp", "spca"):
        short, identity, digits = _file_stem(source), os.fsencode(source), 6
    elif command == "sdp":
        short, identity, digits = _sdpa_stem(source), os.fsencode(source), 8
    else:
        short = _matrix_stem(source, chromosome)
        identity, digits = ascii((source, chromosome)).encode(), 8
    return OutputName(short, f"{short}-{hashlib.sha256(identity).hexdigest()[:digits]}")


def _file_stem(source: str) -> str:
    return re.sub(r"[^\w.-]", "_", Path(source).stem)[:50].lstrip(".")


def _sdpa_stem(source: str) -> str:
    name = re.sub(r"(?i)\.dat(-s)?(\.(gz|bz2|xz))?$", "", Path(source).name)
    return re.sub(r"[^\w.+-]", "_", name).lstrip(".")[:50] or "sdp"


def _matrix_stem(source: str, chromosome: str | None) -> str:
    """FILE.PART.CHROMOSOME, for a path or URL that may end in ``::/resolutions/PART``."""
    path, _, part = source.partition("::")
    name = re.split("[/:]", path.partition("?")[0].rstrip("/"))[-1]
    name = re.sub(r"(?i)(\.[a-z]\w*)?(\.gz|\.bz2|\.xz)?$", "", name, count=1)
    words = [name, part.rpartition("/")[2], chromosome or ""]
    text = re.sub(r"[^\w.+-]+", "_", ".".join(filter(None, words))).strip(".")
    return text.encode()[-150:].decode(errors="ignore") or "matrix"
