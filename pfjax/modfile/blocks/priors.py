"""Dynare's priors, stated by mean and s.d., as NumPyro distributions."""

import math
from collections.abc import Callable
from typing import Any

from scipy import optimize, special

SHAPES = (
    *("beta_pdf", "gamma_pdf", "normal_pdf", "uniform_pdf", "weibull_pdf"),
    *("inv_gamma_pdf", "inv_gamma1_pdf", "inv_gamma2_pdf"),
)


def prior(shape: str, mean: float, sd: float, third: float, fourth: float) -> Any:
    """A field left empty is NaN. Raises ValueError, with the reason, if no such law exists."""
    from numpyro import distributions

    if shape == "uniform_pdf" and not (math.isnan(third) or math.isnan(fourth)):
        _require(-math.inf < third < fourth < math.inf, "its bounds must be finite and rise")
        return distributions.Uniform(third, fourth)
    _require(math.isfinite(mean) and sd > 0, "it needs a mean and a positive s.d.")
    _require(sd < math.inf or shape.startswith("inv_gamma"), "its s.d. must be finite")
    if shape == "normal_pdf":
        return distributions.Normal(mean, sd)
    if shape == "uniform_pdf":
        return distributions.Uniform(mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
    lower = 0.0 if math.isnan(third) else third
    _require(-math.inf < lower < mean, f"its mean must be above its lower bound, {lower:g}")
    if shape == "beta_pdf":
        width = (1.0 if math.isnan(fourth) else fourth) - lower
        _require(mean - lower < width < math.inf, "its mean must be below its upper bound")
        return _moved(_beta((mean - lower) / width, sd / width), lower, width)
    if shape == "gamma_pdf":
        excess = mean - lower
        return _moved(distributions.Gamma((excess / sd) ** 2, excess / sd**2), lower)
    if shape == "weibull_pdf":
        return _moved(_weibull(mean - lower, sd), lower)
    # For an inverse gamma, Dynare takes the mean to be that of the law before its shift.
    _require(mean > 0, "its mean must be positive")
    if shape == "inv_gamma2_pdf":
        ratio = (mean / sd) ** 2
        return _moved(distributions.InverseGamma(2 + ratio, mean * (1 + ratio)), lower)
    return _moved(_inverse_gamma_of_sd(mean, sd), lower)


def _require(holds: bool, reason: str) -> None:
    if not holds:
        raise ValueError(reason)


def _moved(law: Any, shift: float, scale: float = 1.0) -> Any:
    from numpyro import distributions

    if (shift, scale) == (0, 1):
        return law
    transform = distributions.transforms.AffineTransform(shift, scale, domain=law.support)
    return distributions.TransformedDistribution(law, transform)


def _beta(mean: float, sd: float) -> Any:
    from numpyro import distributions

    total = mean * (1 - mean) / sd**2 - 1
    _require(total > 0, "its s.d. is too large for a beta law with that mean")
    return distributions.Beta(mean * total, (1 - mean) * total)


def _weibull(mean: float, sd: float) -> Any:
    from numpyro import distributions

    def excess(shape: float) -> float:
        moments = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return moments - math.log1p((sd / mean) ** 2)

    shape = _positive_root(excess)
    return distributions.Weibull(mean / math.gamma(1 + 1 / shape), shape)


def _inverse_gamma_of_sd(mean: float, sd: float) -> Any:
    """Dynare's type 1: the law of x where x^2 is inverse gamma, with shape a and scale b.

    E x^2 = b / (a - 1) and E x = sqrt(b) Gamma(a - 1/2) / Gamma(a). With an infinite s.d., a = 1.
    """
    from numpyro import distributions

    def excess(above_one: float) -> float:
        ratio = special.poch(above_one + 0.5, 0.5)
        return math.log(ratio**2 / above_one) - math.log1p((sd / mean) ** 2)

    shape = 1 + (_positive_root(excess) if sd < math.inf else 0.0)
    scale = float(mean * special.poch(shape - 0.5, 0.5)) ** 2
    return distributions.TransformedDistribution(
        distributions.InverseGamma(shape, scale), distributions.transforms.PowerTransform(0.5)
    )


def _positive_root(falling: Callable[[float], float]) -> float:
    low, high = -60.0, 22.0
    bracketed = falling(math.exp(low)) > 0 > falling(math.exp(high))
    _require(bracketed, "its s.d. is too small or too large beside its mean")
    return math.exp(optimize.brentq(lambda x: falling(math.exp(x)), low, high, xtol=1e-14))
