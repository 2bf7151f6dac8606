import importlib.util
from pathlib import Path

import pytest

import dask_opt

SOURCE = "from dask_opt import cached_jit\n\n@cached_jit()\ndef double(x):\n    return 2 * x\n"


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_runs_with_or_without_a_place_for_its_cache(writable, tmp_path, monkeypatch):
    (tmp_path / "kernel.py").write_text(SOURCE)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setenv("HOME", "/dev/null")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    if not writable:
        (tmp_path / "__pycache__").touch()  # This stops root too, which permissions would not.
    spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert module.double(21) == 42
    assert any(tmp_path.rglob("*.nbi")) == writable


def test_no_kernel_asks_numba_for_a_cache_itself():
    sources = Path(dask_opt.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "cache=True" in path.read_text()] == ["_jit.py"]
