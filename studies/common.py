"""What every study shares: its flags, the results that it keeps, and its tables and pictures."""

import argparse
import io
import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import pfjax as pj
from pfjax.files.atomic import replacing

DOCS = Path(__file__).parents[1] / "docs"


class Study:
    """One run of a study. Each finished piece is a file, so the same command goes on after a kill.

    Args:
        page: The name of its page in docs/.
        parser: A parser with the study's own flags, to which the common ones are added.
    """

    def __init__(self, page: str, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--quick", action="store_true", help="a short run, to see that it works"
        )
        parser.add_argument("--output", type=Path, default="results", help="a folder for its files")
        parser.add_argument("--publish", action="store_true", help=f"update docs/{page}.md too")
        self.page, self.flags, self._started = page, parser.parse_args(), time.perf_counter()
        self.quick = self.flags.quick
        if self.quick and self.flags.publish:
            parser.error("the results of --quick are too rough to publish")
        self.folder = self.flags.output / (page + "-quick" * self.quick)
        (self.folder / "kept").mkdir(parents=True, exist_ok=True)

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return the numbers that `compute` gives, which it computes only the first time."""
        path = self.folder / "kept" / f"{name}.json"
        if not path.exists():
            self._say(name)
            text = json.dumps(compute(), default=lambda array: np.asarray(array).tolist())
            with replacing(path) as draft:
                draft.write_text(text)
        return json.loads(path.read_text())

    def run(self, name: str, estimate: Callable[..., Any]) -> Any:
        """Return the saved run that `estimate(checkpoint=...)` makes the first time."""
        path = self.folder / "kept" / f"{name}.nc"
        if not path.exists():
            self._say(name)
            estimate(checkpoint=path.with_suffix(".checkpoint")).save(path)
            path.with_suffix(".checkpoint").unlink(missing_ok=True)
        return pj.load_run(path)

    def table(self, name: str, table: pd.DataFrame, corner: str = "") -> None:
        """Write a table of text in Markdown, and put it between its page's marks if asked to."""
        rows = [[corner, *table.columns], ["---"] * (1 + table.shape[1])]
        rows += [[label, *row] for label, row in table.fillna("").iterrows()]
        text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
        print(f"\n{name}\n{text}", flush=True)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        if self.flags.publish:
            page = DOCS / f"{self.page}.md"
            marks = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            new, count = marks.subn(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text("utf-8"))
            if not count:
                raise SystemExit(f"{page.name} has no place for the table {name}.")
            page.write_text(new, encoding="utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        """Write a picture, and copy it to docs/figures/ if asked to."""
        figure.savefig(buffer := io.BytesIO(), dpi=100)
        content = small_png(buffer.getvalue())
        (self.folder / f"{name}.png").write_bytes(content)
        if self.flags.publish:
            (DOCS / "figures" / f"{self.page}-{name}.png").write_bytes(content)

    def _say(self, name: str) -> None:
        print(f"{time.perf_counter() - self._started:6.0f} s  Computing {name}...", flush=True)


def small_png(content: bytes) -> bytes:
    """Keep a picture's 256 most useful colours, which leaves it about a third of its size."""
    picture = Image.open(io.BytesIO(content)).convert("RGB").quantize(method=Image.MAXCOVERAGE)
    picture.save(buffer := io.BytesIO(), "png", optimize=True)
    return buffer.getvalue()


def with_error(value: float, error: float) -> str:
    """Write a value with its error in brackets, both to the error's second digit."""
    if not 0 < error < np.inf:
        return f"{value:.4g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:z.{digits}f} ({error:.{digits}f})"


def panels(rows: int, columns: int, *, height: float = 2.3, **shared: Any) -> tuple[Figure, list]:
    """Make a figure as wide as a page, and list its panels row by row."""
    figure = Figure(figsize=(10, height * rows + 0.4), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def density_axes(axes: Any, name: str, ticks: int) -> None:
    """Label the small panel of one parameter's density, whose height needs no scale."""
    axes.set(title=name, yticks=[])
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=ticks)
    axes.tick_params(labelsize=8)


def years(index: pd.PeriodIndex) -> np.ndarray:
    return np.asarray(index.year + (index.quarter - 1) / 4)


def legend(figure: Figure, axes: Any) -> None:
    """Put the labels of one panel under the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
