"""What all results share: a main table, and its look in a notebook.

Names come from users' files, so every piece of text is escaped here before it enters HTML.
"""

from __future__ import annotations

import abc
import html
import math
import numbers
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
# The columns that call for other than a number of significant digits.
FORMATS = {"mcse": ".2g", "ess": ".0f", "ess_tail": ".0f", "r_hat": ".3f"} | dict.fromkeys(
    ("log_likelihood", "log_evidence", "log_bayes_factor"), ".3f"
)
# A notebook shows a longer table by its ends.
_MOST_ROWS, _END_ROWS, _MOST_COLUMNS = 60, 5, 20


class Result(abc.ABC):
    """The base of what functions such as `irf`, `smooth` and `estimate` return.

    A subclass writes `to_frame`, and gets a table in notebooks and a file from `export`. Its
    `problems` and `notes`, if it has them, are shown under the table.
    """

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the main table, as a pandas DataFrame."""

    def _title(self) -> str:
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(self).__name__)

    def remarks(self) -> list[str]:
        """Return the sentences that go under the table."""
        return [*getattr(self, "problems", ()), *getattr(self, "notes", ())]

    def _repr_html_(self) -> str:
        table = self.to_frame()
        rows, columns = table.shape
        remarks, long = self.remarks(), rows > _MOST_ROWS
        if long:
            table = table.iloc[[*range(_END_ROWS), *range(rows - _END_ROWS, rows)]]
        if long or columns > _MOST_COLUMNS:
            remarks = [f"{rows:,} rows and {columns:,} columns: to_frame() has all.", *remarks]
        body = html_table(table.iloc[:, :_MOST_COLUMNS], gap=_END_ROWS if long else None)
        under = "".join(f"<p>{html_text(remark)}</p>" for remark in remarks)
        # These classes keep Jupyter from reading a name's dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html_text(self._title())}</b></p>{body}{under}</div>"
        )


def label(name: object) -> str:
    """Return a row's or a column's name as text, with its levels joined if it has several."""
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def printable(text: object) -> str:
    """Replace control characters, which could rewrite a screen, by their escapes."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def cell(value: object, spec: str) -> str:
    """Format a table's entry, using `spec` for a real number. What is missing stays blank."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "" if math.isnan(value) else format(value, spec)
    return "" if value is None else printable(value)


def text_rows(table: pd.DataFrame, digits: int = 4) -> list[list[str]]:
    """Return the headings and then each row, as text. A row starts with its levels of the index."""
    heads = [*(name or "" for name in table.index.names), *map(label, table.columns)]
    specs = [FORMATS.get(column, f".{digits}g") for column in table.columns]
    rows = [list(map(printable, heads))]
    for name, *values in table.itertuples(name=None):
        levels = name if table.index.nlevels > 1 else [label(name)]
        rows.append([*map(printable, levels), *map(cell, values, specs)])
    return rows


def html_text(text: object) -> str:
    return html.escape(printable(text))


def html_table(table: pd.DataFrame, *, digits: int = 4, gap: int | None = None) -> str:
    """Write a table as HTML. `gap` is the place of a row of dots, for rows that were left out."""
    heads, *rows = text_rows(table, digits)
    if gap is not None:
        rows.insert(gap, ["..."] * len(heads))

    def line(cells: list[str], named: int) -> str:
        tags = ["th"] * named + ["td"] * (len(cells) - named)
        pairs = zip(tags, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for tag, text in pairs) + "</tr>"

    body = "\n".join(line(row, table.index.nlevels) for row in rows)
    return (
        f'<table class="dataframe"><thead>{line(heads, len(heads))}</thead>\n'
        f"<tbody>{body}</tbody></table>"
    )
