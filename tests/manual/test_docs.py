"""Each page's ```python blocks run in order, in a fresh process and an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"( *)(`{3,})\s*(\S*)")


def script(page):
    """The page with all but its Python blanked, so that a traceback gives the page's own lines."""
    lines, opening = [], None
    for line in page.splitlines():
        fence, code = FENCE.match(line), ""
        if opening is None:
            opening = fence
        elif fence and not fence[3] and len(fence[2]) >= len(opening[2]):
            opening = None
        elif opening[3] == "python":
            code = line.removeprefix(opening[1])
        lines.append(code)
    assert opening is None, "A block is never closed."
    return "\n".join(lines) + "\n"


SCRIPTS = {
    path.relative_to(ROOT).with_suffix("").as_posix(): script(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def test_only_python_blocks_are_taken_and_keep_their_lines():
    page = "a\n```python\nx = 1\n```\n```py\nno\n```\n- b\n  ```python\n  y = 2\n  ```\n"
    assert script(page).splitlines() == ["", "", "x = 1", "", "", "", "", "", "", "y = 2", ""]


def test_the_readme_s_python_examples_are_all_run():
    assert "pj.estimate(" in SCRIPTS["README"]
    assert "```py\n" not in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page, code in SCRIPTS.items() if code.strip()])
def test_a_page_s_examples_run(page, tmp_path, monkeypatch):
    # Many pages use the same model, and the first of them compiles it for the others.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path.parent / "compiled"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    source, folder = tmp_path / f"page_{Path(page).name}.py", tmp_path / "empty"
    source.write_text(SCRIPTS[page], encoding="utf-8")
    folder.mkdir()
    done = subprocess.run(
        [sys.executable, source], cwd=folder, capture_output=True, text=True, timeout=1800
    )
    assert done.returncode == 0, f"The line numbers are those of {page}.md.\n{done.stderr}"
