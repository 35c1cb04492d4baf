"""Each study runs in its quick form, and writes what its page shows."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from studies import common

ROOT = Path(__file__).parents[2]
# Each study's page, and one of the tables that it writes. The first four compile for long.
STUDIES = {
    "istc_2007": ("istc-2007", "estimates"),
    "growth_2004": ("growth-2004", "evidence"),
    "ucsv_inflation": ("inflation-2018", "table-4"),
    "ucsv_coverage": ("inflation-2018", "coverage"),
    "ucsv_monte_carlo": ("inflation-2018", "table-1"),
    "shocks_2003": ("shocks-2003", "properties"),
    "ucsv_weights": ("inflation-2018", "tails"),
    "ucsv_filters": ("inflation-2018", "table-2"),
    "filtering_article": ("filtering-article", "errors"),
}


def run(module, *flags):
    command = [sys.executable, "-m", module, "--quick", *map(str, flags)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if position < 4 else pytest.mark.manual)
        for position, name in enumerate(STUDIES)
    ],
)
def test_a_study_writes_what_its_page_shows(name, tmp_path):
    page, table = STUDIES[name]
    run(f"studies.{name}", "--output", tmp_path)
    folder, text = tmp_path / f"{page}-quick", (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    rows = (folder / f"{table}.md").read_text("utf-8").splitlines()[2:]
    assert rows and all(re.search(r"\| (-?\d|inf)", row) for row in rows)
    assert all(f"<!-- {path.stem} -->" in text for path in folder.glob("*.md"))
    assert all(f"(figures/{page}-{path.name})" in text for path in folder.glob("*.png"))


@pytest.mark.manual
def test_the_check_of_a_device_runs_on_a_cpu_with_few_compiled_libraries(tmp_path, monkeypatch):
    absent = "psutil", "h5py", "matplotlib", "PIL", "statsmodels"
    hiding = f"import sys; sys.modules.update(dict.fromkeys({absent}))"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    run("benchmarks.gpu", "--output", tmp_path / "gpu.md")
    assert "| yes |" in (tmp_path / "gpu.md").read_text()


def test_every_picture_and_table_of_the_manual_is_there():
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        text = page.read_text("utf-8")
        assert all((page.parent / name).exists() for name in re.findall(r"\]\((\S+\.png)\)", text))
        assert not re.search(r"-->\s*<!-- end", text), page


def test_a_study_resumes_with_what_it_finished_and_publishes_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["study", "--output", str(tmp_path), "--publish"])
    monkeypatch.setattr(common, "DOCS", tmp_path)
    (tmp_path / "page.md").write_text("Before\n<!-- sums -->\nold\n<!-- end -->\nAfter\n")
    first = common.Study("page", argparse.ArgumentParser())
    assert first.kept("done", lambda: [1.5]) == [1.5]
    with pytest.raises(ZeroDivisionError):
        first.kept("killed", lambda: 1 / 0)
    again = common.Study("page", argparse.ArgumentParser())
    assert (again.kept("done", lambda: 1 / 0), again.kept("killed", lambda: 2)) == ([1.5], 2)
    again.table("sums", pd.DataFrame({"b": ["2"]}, ["a"]))
    table = "|  | b |\n| --- | --- |\n| a | 2 |\n"
    assert (tmp_path / "page.md").read_text() == (
        f"Before\n<!-- sums -->\n\n{table}\n<!-- end -->\nAfter\n"
    )
