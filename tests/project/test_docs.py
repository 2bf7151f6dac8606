"""The examples of the manual and the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_opt import MissingExtraError
from tests.project.test_public_names import MODULES

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?:<!-- (?P<note>[^\n]*) -->\n)?```(?P<language>\w*)\n(?P<code>.*?)^```",
    re.MULTILINE | re.DOTALL,
)


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """The blocks to run or to save. CONTRIBUTING.md explains the notes above them."""
    return [
        block
        for block in BLOCK.finditer(text(page))
        if block["note"] != "not run" and (block["note"] or block["language"] == "python")
    ]


def write_mcool(path):
    cooler = pytest.importorskip("cooler")
    for resolution in (1000, 2000):
        bins = cooler.binnify(pd.Series({"chr1": 60_000}), resolution)
        rows, columns = np.triu_indices(len(bins))
        counts = np.random.default_rng(0).integers(1, 50, len(rows))
        pixels = pd.DataFrame({"bin1_id": rows, "bin2_id": columns, "count": counts})
        cooler.create_cooler(f"{path}::/resolutions/{resolution}", bins, pixels, mode="a")


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    if page.name == "mcool.md":
        write_mcool("map.mcool")
    namespace = {"__name__": "__main__"}
    for block in examples(page):
        if block["note"] == "run":
            for line in block["code"].splitlines():
                program, *arguments = shlex.split(line, comments=True)
                finished = cli(*arguments)
                assert (program, finished.status) == ("dask-opt", 0), finished.err
        elif block["note"]:
            assert block["note"].startswith("file: ")
            Path(block["note"].removeprefix("file: ")).write_text(block["code"], encoding="utf-8")
        else:
            # Blank lines in front make a traceback name the line of the page.
            code = "\n" * text(page).count("\n", 0, block.start("code")) + block["code"]
            exec(compile(code, page, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("name", MODULES[1:])
def test_public_docstrings_show_what_happens(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        module = importlib.import_module(name)
    except MissingExtraError as error:
        pytest.skip(str(error))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    documented = [module, *(getattr(module, public) for public in module.__all__)]
    for value in documented:
        for test in doctest.DocTestFinder(recurse=value is not module).find(value, name):
            runner.run(test)
    assert runner.failures == 0 < runner.tries


def test_the_reference_has_every_public_module():
    listed = re.findall(r"^\| `([\w.]+)` \|", text(ROOT / "docs" / "reference.md"), re.MULTILINE)
    assert sorted(listed) == sorted(MODULES)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(page), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
