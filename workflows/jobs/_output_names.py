"""Names for the files that jobs write."""

import hashlib
import os
import re
from pathlib import Path


def output_stem(source: str) -> str:
    """A safe file name after the input's, which differs for equal names in different folders."""
    stem = re.sub(r"[^\w.-]", "_", Path(source).stem)[:50].lstrip(".")
    return f"{stem}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:6]}"
