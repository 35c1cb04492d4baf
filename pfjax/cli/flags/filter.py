"""The flags that choose a filter, and the likelihood that all the flags together describe."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import pfjax as pj
from pfjax.cli.flags.common import option
from pfjax.errors import PfjaxError, PfjaxWarning, suggest
from pfjax.models.inflation import defaults

if TYPE_CHECKING:
    from pfjax.cli.flags.data import DataFlags
    from pfjax.cli.flags.model import ModelFlags
    from pfjax.filters.base import Filter
    from pfjax.inference.likelihood import Likelihood
    from pfjax.statespace.model import Model

# Each filter's class, and its usual number of particles or draws.
FILTERS = {
    "kalman": ("Kalman", None),
    "guided": ("Guided", 500),
    "bootstrap": ("Bootstrap", 40_000),
    "auxiliary": ("Auxiliary", 20_000),
    "tempered": ("Tempered", 4000),
    "rao-blackwellised": ("RaoBlackwellised", 500),
    "inversion": ("Inversion", None),
    "importance": ("ImportanceSampler", 200),
    "nais": ("NAIS", 200),
}

_flag = functools.partial(option, panel="Likelihood")


@dataclasses.dataclass(frozen=True)
class FilterFlags:
    filter: Annotated[
        str | None,
        _flag(help=f"{', '.join(FILTERS)}. By default the best for the model.", metavar="NAME"),
    ] = None
    particles: Annotated[
        int | None, _flag(help="The filter's particles or draws.", min=1, metavar="N")
    ] = None
    presample: Annotated[
        int | None, _flag(help="First rows to condition on, and not score.", min=0, metavar="N")
    ] = None
    prefilter: Annotated[
        bool | None, _flag(help="Demean the data, and drop the model's means.")
    ] = None

    def likelihood(
        self, source: ModelFlags, data: DataFlags, *, estimating: bool = False
    ) -> Likelihood:
        """What the flags leave open comes from a saved run, and else from the model."""
        named = self._named()
        model = source.load()
        if not source.inflation:
            source.params(model)
        saved = source.run.likelihood() if source.run else None
        if saved and (self, data) == (FilterFlags(), type(data)()):
            return saved
        table = data.table(source, model)
        if source.inflation:
            model = defaults.fitted_to(source.inflation, table, estimating=estimating)
        settings: dict[str, Any] = {
            name: getattr(saved and saved.core, name, None) if value is None else value
            for name, value in (("presample", self.presample), ("prefilter", self.prefilter))
        }
        chosen = named or self._usual(model, saved)
        return pj.Likelihood(model, table, filter=chosen, **settings)

    def _named(self) -> Filter | None:
        if self.filter is None:
            return None
        for name, (title, size) in FILTERS.items():
            if self.filter.lower() in (name, title.lower()):
                return self._sized(getattr(pj, title), size)
        raise PfjaxError(f"There is no filter {self.filter!r}. " + suggest(self.filter, FILTERS))

    def _usual(self, model: Model, saved: Likelihood | None) -> Filter | None:
        from pfjax.filters.choice import default_filter

        if self.particles is None:
            return saved.filter if saved else None
        usual = saved.filter if saved else default_filter(model.attempt(None))
        return self._sized(type(usual), self.particles if usual.random else None)

    def _sized(self, kind: Any, size: int | None) -> Filter:
        if size is not None:
            return kind(self.particles or size)
        if self.particles:
            message = f"{kind.__name__} draws nothing, so --particles has no effect."
            warnings.warn(message, PfjaxWarning, stacklevel=2)
        return kind()


def describe(lik: Likelihood) -> dict[str, Any]:
    """What was computed, as the head of a JSON result."""
    dates = lik.data.index
    return {
        "model": lik.model.description.name,
        "solver": repr(solver) if (solver := getattr(lik.model, "solver", None)) else None,
        "filter": repr(lik.filter),
        "observables": list(lik.model.observables),
        "first": str(dates[0]),
        "last": str(dates[-1]),
        "rows": len(dates),
    }


def heading(lik: Likelihood) -> str:
    """The same, as a line of text."""
    about = describe(lik)
    methods = ", ".join(about[name] for name in ("solver", "filter") if about[name])
    return (
        f"{about['model']}: {', '.join(about['observables'])} over {about['rows']} periods, "
        f"{about['first']} to {about['last']}; {methods}"
    )
