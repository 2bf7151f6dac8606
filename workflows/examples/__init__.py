"""The experiment files that ``--example NAME`` runs."""

from pathlib import Path

from dask_opt import InputError

__all__: list[str] = []


def example_file(name: str) -> Path:
    """The file of an example, or an error that lists them all."""
    files = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
    if name in files:
        return files[name]
    width = max(map(len, files))
    lines = [
        f"  {stem:{width}}  {path.read_text('utf-8').splitlines()[0].lstrip('# ')}"
        for stem, path in files.items()
    ]
    raise InputError("\n".join([f"there is no example {name!r}. The examples are:", *lines]))
