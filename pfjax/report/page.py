"""The HTML report of an estimation: one file, with no script and nothing to fetch.

The reasons not to trust an estimate, as sentences.
"""

import base64
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfjax.errors import PfjaxError
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.optimize.maximum import Maximum
from pfjax.report import stored
from pfjax.report.figures import estimates, histories
from pfjax.report.figures.marks import Ribbon
from pfjax.report.figures.panels import PanelGrid, as_png
from pfjax.report.figures.priors import Priors
from pfjax.results import html_table, html_text

_NOISY = 1.5
# A posterior is against a bound if its outer 5% lie within this many s.d. of it. A normal law cut
# at its mode has 0.10, a flat one 0.17, and one cut 2 s.d. from its mode 0.53.
_NEAR_BOUND = 0.25
# A posterior repeats its prior if each end of its 90% interval is within this share of the prior's.
_LIKE_PRIOR = 0.1
_OFTEN_UNSOLVED = 0.1


class Doubts(NamedTuple):
    # The estimates should not be used while there are any of these.
    failures: list[str]
    cautions: list[str]


def of_maximum(fit: Maximum, warnings: Iterable[str]) -> Doubts:
    failures = [note for note in fit.notes if note.startswith("Not converged")]
    cautions = [text for text in dict.fromkeys([*fit.notes, *warnings]) if text not in failures]
    return Doubts(failures or ([] if fit.converged else ["Not converged."]), cautions)


def of_posterior(posterior: Posterior, table: pd.DataFrame, warnings: Iterable[str]) -> Doubts:
    """`table` is the posterior's own, with the columns "prior 5%" and "prior 95%"."""
    cautions = []
    if not posterior.exact:
        cautions.append(" ".join(["The sampler's target is approximate.", *posterior.notes]))
    if posterior.converged and posterior.log_likelihood_sd > _NOISY:
        cautions.append(
            f"The log-likelihood's s.d. over keys is {posterior.log_likelihood_sd:.1f}, so a chain "
            "may stick. Use enough particles to bring it near 1."
        )
    if (share := float(posterior.stats["unsolved"].mean())) > _OFTEN_UNSOLVED:
        cautions.append(
            f"{share:.0%} of the proposals had no solution or no likelihood: the posterior lies "
            "against the edge of the region that has one."
        )
    cautions += _bounds(posterior, table)
    gaps = np.abs(table[["5%", "95%"]].to_numpy() - table[["prior 5%", "prior 95%"]].to_numpy())
    widths = table["prior 95%"] - table["prior 5%"]
    if len(same := table.index[gaps.max(axis=1) < _LIKE_PRIOR * widths]):
        cautions.append(
            f"The data say little about {', '.join(same)}: the posterior is close to the prior."
        )
    return Doubts(list(posterior.problems), [*cautions, *dict.fromkeys(warnings)])


def _bounds(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    near = [
        f"{name} ({bound:.6g})"
        for name, row in table.iterrows()
        for bound, end in zip(posterior.record["limits"][name], ("5%", "95%"), strict=True)
        if bound is not None and abs(row[end] - bound) < _NEAR_BOUND * row["sd"]
    ]
    text = (
        f"The posterior reaches a bound, which therefore shapes the estimate of {', '.join(near)}."
    )
    return [text] if near else []


_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DPI = 130
# The stored tables that get a section: its title, and whether they vary around zero.
_SMOOTHED = {
    "shocks": ("Smoothed shocks", True),
    "volatility": ("Smoothed log-volatilities", True),
    "variables": ("Smoothed variables", False),
}


class _Picture(NamedTuple):
    title: str
    caption: str
    draw: Callable[[PanelGrid], None]


class _Lead(NamedTuple):
    """What the page starts with."""

    method: str
    doubts: Doubts
    table: pd.DataFrame
    remarks: list[str]
    pictures: list[_Picture]
    fixed: Mapping[str, float]


def page(run: Posterior | Maximum, tables: Mapping[str, pd.DataFrame] = {}) -> str:
    """The report of a run. `tables` are the smoother's, besides those that the run holds."""
    record, data = run.record, None if run.data.empty else run.data
    tables = {**getattr(run, "tables", {}), **tables}
    if isinstance(run, Posterior):
        lead = _of_posterior(run)
    else:
        lead = _of_maximum(run, record.get("warnings", ()))
    title = f"Estimates of {record['model']['name']}" if record else "Estimates"
    sample = "" if data is None else f" {len(data):,} dates, {data.index[0]} to {data.index[-1]}."
    body = [
        f"<h1>{html_text(title)}</h1>",
        f'<p class="about">{html_text(f"{lead.method}.{sample}")}</p>',
        _verdict(lead.doubts),
        f'<div class="wide" id="estimates">{html_table(lead.table, digits=5)}</div>',
        f'<p class="about">{html_text(" ".join(lead.remarks))}</p>',
        *map(_section, [*lead.pictures, *_histories(data, tables)]),
        _settings(record, data, lead.fixed),
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{html_text(title)}</title>",
        f"<style>\n{Path(__file__).with_name('page.css').read_text()}</style>",
    ]
    parts = ['<html lang="en">', "<head>", *head, "</head>", "<body>", *body, "</body>", "</html>"]
    return "\n".join(["<!DOCTYPE html>", *parts, ""])


def _of_posterior(posterior: Posterior) -> _Lead:
    try:
        priors = Priors(posterior.priors)
    except PfjaxError:
        # The priors of a loaded run can need a model that cannot be read again.
        priors = Priors({})
    ends = priors.quantiles(posterior.params, 0.05, 0.95)
    table = posterior.to_frame().drop(columns="ess_tail").rename_axis("parameter")
    table[["prior 5%", "prior 95%"]] = [ends.get(name, [np.nan] * 2) for name in table.index]
    found = of_posterior(posterior, table, posterior.record.get("warnings", ()))
    sizes, remarks = posterior.draws.sizes, posterior.remarks()
    return _Lead(
        f"Posterior by {posterior.method}: {sizes['chain']} chains of {sizes['draw']:,} draws",
        found,
        table,
        [
            "mcse is the mean's Monte Carlo error, ess the effective number of draws, and r_hat "
            "near 1 says that the chains agree.",
            # The last remarks are the verdict, which the page has already given.
            *remarks[: -1 - len(posterior.problems)],
        ],
        [
            _Picture(
                "Priors and posteriors",
                "Where the two differ, the data are informative.",
                functools.partial(estimates.posteriors, posterior, laws=priors),
            ),
            _Picture(
                "Traces",
                "Chains that have converged overlap, and neither drift nor stay flat.",
                functools.partial(estimates.traces, posterior),
            ),
        ],
        posterior.fixed,
    )


def _of_maximum(fit: Maximum, warned: Iterable[str]) -> _Lead:
    remarks = [f"Log-likelihood: {fit.log_likelihood:.4f}."]
    if fit.log_posterior is not None:
        remarks.append(f"Log-posterior: {fit.log_posterior:.4f}.")
    if fit.log_likelihood_sd:
        remarks.append(f"Monte Carlo error (s.d. over keys): {fit.log_likelihood_sd:.2g}.")
    kind = "Maximum likelihood" if fit.log_posterior is None else "Posterior mode"
    caption = "The intervals are asymptotic, and do not hold near a bound."
    return _Lead(
        f"{kind} by {fit.method}, in {fit.evaluations:,} evaluations",
        of_maximum(fit, warned),
        fit.to_frame(),
        remarks,
        [_Picture("Intervals", caption, functools.partial(estimates.intervals, fit))],
        {name: value for name, value in fit.params.items() if name not in fit.free},
    )


def _verdict(found: Doubts) -> str:
    if found.failures:
        style, text = "failed", "Do not rely on these estimates: the run has not converged."
    elif found.cautions:
        style, text = "caution", "The run has converged. Read the estimates with this in mind:"
    else:
        style, text = "passed", "The run has converged, and its checks found nothing to doubt."
    items = "".join(f"<li>{html_text(one)}</li>" for one in [*found.failures, *found.cautions])
    reasons = f"<ul>{items}</ul>" if items else ""
    return f'<div class="{style}" id="verdict"><strong>{text}</strong>{reasons}</div>'


def _histories(data: pd.DataFrame | None, tables: Mapping[str, pd.DataFrame]) -> Iterator[_Picture]:
    errors = tables.get("errors")
    if (
        data is not None
        and errors is not None
        and errors.abs().gt(1e-9 * data.std()).any(axis=None)
    ):
        draw = functools.partial(histories.fitted_and_data, data - errors, data)
        yield _Picture("Data and fit", "They differ by the smoothed measurement error.", draw)
    elif data is not None:
        caption = "As the likelihood scored them."
        yield _Picture("Data", caption, functools.partial(histories.table, data))
    for name, (title, zero) in _SMOOTHED.items():
        if name in tables and not tables[name].empty:
            band = stored.band_of(tables, name)
            ribbon = Ribbon(tables[name], {stored.LEVEL: band} if band else {})
            draw = functools.partial(histories.ribbons, ribbon, zero=zero)
            yield _Picture(title, "Given all the data.", draw)


def _section(picture: _Picture) -> str:
    # Matplotlib's font lacks some scripts, and says so for each letter. The table has the names.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        picture.draw(grid := PanelGrid())
        image = base64.b64encode(as_png(grid.finish(), dpi=_DPI)).decode()
    return (
        f'<section><h2>{picture.title}</h2><p class="about">{picture.caption}</p>'
        f'<img alt="{picture.title}" src="data:image/png;base64,{image}"></section>'
    )


def _settings(record: Mapping[str, Any], data: Any, fixed: Mapping[str, float]) -> str:
    facts = {"Held fixed": _listed({name: f"{value:.6g}" for name, value in fixed.items()})}
    if record:
        facts |= {
            "Observables": ", ".join(map(str, data.columns)),
            "Missing cells": f"{data.isna().sum(axis=None):,}",
            "Presample": record["presample"],
            "Demeaned": "yes" if record["prefilter"] else "no",
            "Filter": f"{record['filter']['name']}({_listed(record['filter']['settings'])})",
            "Priors": _listed({k: v["family"] for k, v in record.get("priors", {}).items()}, ": "),
            "Warm-up": record.get("warmup", ""),
            "Key": record["key"],
            "Versions": _listed(record["versions"], " "),
        }
    items = "".join(f"<dt>{k}</dt><dd>{html_text(v)}</dd>" for k, v in facts.items() if v != "")
    return f"<section><h2>Settings</h2><dl>{items}</dl></section>" if items else ""


def _listed(values: Mapping[str, Any], sign: str = "=") -> str:
    return ", ".join(f"{name}{sign}{value}" for name, value in values.items())
