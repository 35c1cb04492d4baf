"""The filter that a model gets when the user names none."""

from pfjax.filters.base import Filter
from pfjax.filters.conditional.forms import FEW
from pfjax.filters.conditional.nais import NAIS
from pfjax.filters.conditional.rao_blackwellised import RaoBlackwellised
from pfjax.filters.kalman import Kalman
from pfjax.filters.particle_filters import Bootstrap, Guided
from pfjax.statespace.space import StateSpace
from pfjax.statespace.volatility_space import VolatilitySpace


def default_filter(space: StateSpace) -> Filter:
    """Choose `Kalman` where it is exact, else the filter with the least error per second.

    That is `NAIS` for a volatility model with few log-variances and `RaoBlackwellised` for one with
    many, `Bootstrap` for a model given by a log-density, and otherwise `Guided`.
    """
    linear = space.as_linear() is not None
    if linear and space.shocks.gaussian:
        return Kalman()
    # Particles cannot be drawn from a diffuse start, but their Kalman filters can begin at one.
    if linear and space.initial.diffuse is not None:
        return RaoBlackwellised(500)
    if isinstance(space, VolatilitySpace):
        return NAIS(200) if len(space.process.start) <= FEW else RaoBlackwellised(2000)
    return Bootstrap(10_000) if space.has_density else Guided(500)
