"""The report's sections on what the estimated model implies, which are computed as it is written.

They are the impulse responses, the variance and historical decompositions, and the forecasts. Each
takes few points and draws, says how many, and uses one fixed key, so a run always gives one page.
"""

import contextlib
import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pandas as pd

from pfjax.analysis.common import spaces
from pfjax.analysis.common.bands import Bands
from pfjax.analysis.decompose import decompose
from pfjax.analysis.forecasting.forecast import PATHS_PER_HISTORY, Forecast, forecast
from pfjax.analysis.irf import Responses, irf
from pfjax.analysis.moments import moments
from pfjax.analysis.smooth import smooth
from pfjax.errors import PfjaxError, PfjaxWarning
from pfjax.inference.likelihood import Likelihood
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.inference.optimize.maximum import Maximum
from pfjax.report import markup, stored
from pfjax.report.figures import histories
from pfjax.report.figures.marks import Ribbon
from pfjax.report.markup import Names, Section, paragraph
from pfjax.results import cell, html_text
from pfjax.statespace.space import StateSpace

_KEY = 0
_RESPONSE_PERIODS, _FORECAST_PERIODS, _HORIZONS = 20, 12, (1, 4, 20)
# The posterior's points for a result that is exact at each, and for one that is simulated.
_EXACT_POINTS, _SIMULATED_POINTS = 60, 20
# The pairs of paths behind the responses, at each of a posterior's points and at a single point.
_PAIRS_EACH, _PAIRS = 20, 200
# The runs behind simulated variances, and the length of each.
_RUNS, _RUN_PERIODS = 400, 60
# The forecast's paths at each of a posterior's points, and at a single point.
_PATHS_EACH, _PATHS = 96, 1000
# The histories behind a constraint's regimes, if the run holds no smoothed tables.
_SMOOTHED = 480
# The responses to any further shocks are left out.
_MOST_SHOCKS = 20
# A response counts as none if it is within this many of its standard errors of zero, or below this
# share of the series' largest response.
_NOISE, _ROUNDING = 4, 1e-9


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Catch pfjax's warnings, and list on exit the first of those that differ only in numbers."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PfjaxWarning)
        yield texts
    kinds: dict[str, list[str]] = {}
    for one in caught:
        if issubclass(one.category, PfjaxWarning):
            kinds.setdefault(re.sub(r"\d[\d,.]*", "", str(one.message)), []).append(
                str(one.message)
            )
        else:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    for first, *others in kinds.values():
        texts.append(f"{first} (The first of {len(others) + 1} like it.)" if others else first)


def section(title: str, write: Callable[[], list[str]]) -> Section:
    """Write a section with any warnings under its first paragraph, or else say why it failed."""
    try:
        with collected_warnings() as doubts:
            about, *parts = write()
    except PfjaxError as error:
        return Section(title, [paragraph(f"Not computed. {error}", style="missing")])
    return Section(title, [about, *(paragraph(one, style="doubt") for one in doubts), *parts])


@dataclasses.dataclass(frozen=True)
class Implications:
    """The sections that need the run's model. Each shows the observables.

    Attributes:
        run: The estimates.
        lik: Their likelihood.
        names: The model's long names.
    """

    run: Posterior | Maximum
    lik: Likelihood
    names: Names

    def sections(self) -> list[Section]:
        return [
            section("Impulse responses", self._responses),
            section("Variance decomposition", self._variances),
            section("Historical decomposition", self._history),
            section("Forecasts", self._forecasts),
        ]

    @functools.cached_property
    def space(self) -> StateSpace:
        return self.lik.model.attempt(self.run.params)

    def smoothed(self) -> tuple[dict[str, pd.DataFrame], str]:
        """Smooth a run that holds no tables. Return them, and a sentence on how they were made."""
        found = smooth(self.lik, self.run, key=_KEY, draws=_SMOOTHED, points=_SIMULATED_POINTS)
        how = f"From {_SMOOTHED} histories {self._over(_SIMULATED_POINTS)}."
        return stored.tables_of(found), how

    @property
    def _sampled(self) -> bool:
        return isinstance(self.run, Posterior)

    @property
    def _at(self) -> str:
        """Name the one point at which a decomposition is computed."""
        if isinstance(self.run, Posterior):
            return "at the posterior mean"
        return "at the estimates" if self.run.log_posterior is None else "at the posterior mode"

    def _over(self, points: int) -> str:
        return f"at {points} points of the posterior" if self._sampled else self._at

    @property
    def _series(self) -> list[str]:
        """The observables, and then any bounded variable that is not among them."""
        return list(dict.fromkeys([*self.lik.data.columns, *getattr(self.space, "bounded", ())]))

    def _responses(self) -> list[str]:
        model, exact = self.lik.model, self.space.as_linear() is not None
        points = _EXACT_POINTS if exact else _SIMULATED_POINTS
        pairs = _PAIRS_EACH if self._sampled else _PAIRS
        known = [*model.shocks, *spaces.volatility_names(model.description)]
        shocks, series = known[:_MOST_SHOCKS], self._series
        found = irf(
            *(model, self.run),
            periods=_RESPONSE_PERIODS,
            shocks=shocks,
            start="steady_state",
            draws=pairs,
            points=points,
            key=_KEY,
        )
        simulated = (
            f"They start from the steady state, and average {pairs} pairs of simulated paths"
            + (" at each point, whose noise widens the bands." if self._sampled else ".")
        )
        shown = [shock for shock in shocks if _moves(found, shock, series)]
        still = ", ".join(shock for shock in shocks if shock not in shown)
        noise = "" if exact else " beyond the simulation's noise"
        parts = [
            paragraph(
                f"The responses to a shock of one standard deviation, {self._over(points)}, by "
                "period and in each series' own units. Period 1 is the impact.",
                "" if exact else simulated,
                f"These are the first {len(shocks)} of {len(known)} shocks." * (shocks != known),
                f"Left out, since these series do not respond{noise}: {still}." * bool(still),
            )
        ]
        # A row of panels is for one shock, unless there are too few series to fill it.
        by_shock = len(series) >= min(len(shown), 3)
        for name in shown if by_shock else series:
            title = f"{'Shock' if by_shock else 'Response of'} {self.names.text(name)}"
            panels = series if by_shock else shown
            ribbon = _ribbon(found, name, "shock" if by_shock else "series")
            draw = partial(histories.ribbons, ribbon, zero=True)
            columns = 3 if len(panels) in (3, 5, 6, 9) else 4
            figures = self.names.figures(title, draw, panels, columns=columns, height=0.8)
            parts += [markup.subheading(title), *figures]
        return parts

    def _variances(self) -> list[str]:
        if len(shocks := self.lik.model.shocks) == 1:
            return [paragraph(f"The only shock, {shocks[0]}, accounts for all the variance.")]
        exact = spaces.is_linear_gaussian(self.space)
        found = moments(
            *(self.lik.model, self.run.params),
            lags=0,
            horizons=_HORIZONS,
            draws=None if exact else _RUNS,
            periods=_RUN_PERIODS,
            key=_KEY,
        )
        tables = {
            f"{ahead} period{'s' * (ahead > 1)} ahead": found.horizon_shares.loc[ahead]
            for ahead in _HORIZONS
        } | {"Unconditional": found.variance_shares}
        sources = found.variance_shares.columns
        head = markup.row(["<th></th>", *(f"<th>{self.names.html(s)}</th>" for s in sources)])
        bodies = [
            [
                f'<tr class="group"><th colspan="{len(sources) + 1}">{title}</th></tr>',
                *(self._percents(name, shares.loc[name], int(exact)) for name in self._series),
            ]
            for title, shares in tables.items()
            if shares.loc[self._series].notna().any(axis=None)
        ]
        about = paragraph(
            "Each shock's share in the variance of the forecast error, and in the unconditional "
            f"variance, in percent and {self._at}. Measurement errors are left out.",
            (
                f"The shares are simulated, the unconditional ones in {_RUNS} runs of "
                f"{_RUN_PERIODS} periods. The interaction is what the shocks one at a time leave "
                "over, and includes the simulation's noise."
            )
            * (not exact),
        )
        return [about, markup.table([head], bodies, "shares")]

    def _percents(self, name: str, shares: Sequence[float], decimals: int, words: str = "") -> str:
        """Write a row of shares as percentages, each shaded by its size."""
        cells = (
            f'<td style="--share:{min(share, 1) if share > 0 else 0:.2f}">'
            f"{cell(100 * share, f'z.{decimals}f').replace('-', markup.MINUS)}</td>"
            for share in shares
        )
        return markup.row([f"<th>{self.names.html(name)}{words}</th>", *cells])

    def _history(self) -> list[str]:
        # With as many histories as the forecast takes, the two share one compiled smoother.
        count = (_PATHS_EACH if self._sampled else _PATHS) // PATHS_PER_HISTORY
        found = decompose(self.lik, self.run.params, draws=count, key=_KEY)
        about = paragraph(
            f"Each smoothed shock's part in the gap from the steady state, {self._at}.",
            f"The parts are means over {count} smoothed histories." * (not self.lik.filter.exact),
        )
        draw, title = partial(histories.decomposition, found), "Historical decomposition"
        return [about, *self.names.figures(title, draw, self._series, columns=1, height=1.5)]

    def _forecasts(self) -> list[str]:
        exact = self.lik.filter.exact
        points = _EXACT_POINTS if exact else _SIMULATED_POINTS
        draws = points * _PATHS_EACH if self._sampled else None if exact else _PATHS
        found = forecast(
            self.lik, self.run, periods=_FORECAST_PERIODS, draws=draws, points=points, key=_KEY
        )
        dates = found.mean.index
        about = paragraph(
            f"Forecasts for {dates[0]} to {dates[-1]},",
            f"from {draws:,} simulated paths" if draws else "computed exactly",
            f"{self._over(points)}.",
            "The bands leave out the uncertainty about the parameters." * (not self._sampled),
        )
        draw = partial(histories.fan, found)
        return [about, *self.names.figures("Forecasts", draw, self._series), *self._chances(found)]

    def _chances(self, found: Forecast) -> list[str]:
        """Tabulate the chance that each constraint binds, if the model has any."""
        if found.binding.empty:
            return []
        head = markup.row(["<th></th>", *(f"<th>{html_text(t)}</th>" for t in found.binding.index)])
        rows = [
            self._percents(name, table[name], 0, words)
            for name in found.binding
            for table, words in ((found.binding, " binds"), (found.reached, " has bound by then"))
        ]
        return [
            markup.subheading("Chance of being at the bound"),
            paragraph("In percent: at each date, and at least once between the first date and it."),
            markup.table([head], [rows], "shares"),
        ]


def _moves(responses: Responses, shock: str, series: list[str]) -> bool:
    """Whether a shock moves any of the series by more than rounding and the simulation's noise."""
    sizes = responses.mean.abs()
    largest = sizes.max().groupby(level="series").max()
    beyond = sizes[shock] - _NOISE * responses.stderr[shock]
    return bool((beyond[series] > _ROUNDING * largest[series]).any(axis=None))


def _ribbon(responses: Responses, name: str, level: str) -> Ribbon:
    """Take the responses to one shock, or those of one series, with any band."""
    kept = responses.mean.columns.get_level_values(level) == name
    mean, sd = (table.xs(name, axis=1, level=level) for table in (responses.mean, responses.sd))
    # A panel would magnify rounding errors until they looked like a response.
    sizes = responses.mean.abs().max()
    real = (sizes > _ROUNDING * sizes.groupby(level="series").transform("max")).to_numpy()[kept]
    if responses.draws is None:
        return Ribbon(mean * real, {})
    return Ribbon.of(Bands(mean * real, sd, responses.draws[..., kept] * real), stored.LEVEL)
