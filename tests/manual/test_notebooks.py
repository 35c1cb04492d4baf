"""Each notebook runs at its reduced size, in a kernel of its own and an empty folder."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_its_outputs_and_no_path(path):
    code = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [one.get("text", "") + one.get("data", {}).get("text/plain", "") for one in outputs]
    assert not re.search(r"(?<![\w.])/\w+/\w+|[A-Z]:\\", "\n".join(texts))
    assert path.stat().st_size < 1e6


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=pytest.mark.slow if later else pytest.mark.manual)
        for later, path in enumerate(NOTEBOOKS)
    ],
)
def test_a_notebook_runs_and_shows_its_plots(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PFJAX_QUICK", "1")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    # The manual's pages keep their compiled code in the same folder.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path.parent / "compiled"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": tmp_path}}).execute()
    # Keep a copy with the outputs, so that they can be inspected.
    nbformat.write(notebook, tmp_path / path.name)
    plots = [one for one in notebook.cells if one.cell_type == "code" and "pj.plot(" in one.source]
    assert plots
    for cell in plots:
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert pictures == 1, cell.source
