"""Reads `estimated_params` and its `_init`, `_bounds` and `_remove` blocks, and builds priors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import scipy
from scipy import special

from pfjax.errors import suggest
from pfjax.modfile.blocks.shocks import ordered_pair
from pfjax.modfile.semantics.names import Written
from pfjax.modfile.semantics.workspace import Key, Workspace
from pfjax.modfile.syntax.keywords import refusal
from pfjax.modfile.syntax.parser import Piece, Syntax, parse, parse_options
from pfjax.modfile.syntax.statements import Statement

SHAPES = (
    *("beta_pdf", "gamma_pdf", "normal_pdf", "uniform_pdf", "weibull_pdf"),
    *("inv_gamma_pdf", "inv_gamma1_pdf", "inv_gamma2_pdf"),
)
_REALS = -math.inf, math.inf
# A key of the kind "variance" is estimated as a standard deviation.
_DOMAINS = {"variance": (0.0, math.inf), "correlation": (-1.0, 1.0)}
_FORMS = (
    "syntax error: write `name, start, lower, upper;` for maximum likelihood, or `name, start, "
    "lower, upper, shape, mean, sd;`, where the bounds, or they and the start, may be left out."
)


def parameter_name(key: Key) -> str:
    """Name a key as the model does: `a`, `stderr_a` for a variance, or `corr_a_b`."""
    prefix = {"parameter": "", "variance": "stderr_"}.get(key[0], "corr_")
    return prefix + "_".join(key[1:])


@dataclasses.dataclass
class EstimatedParameter:
    """One line of `estimated_params`. A number that the line leaves out is NaN."""

    position: int
    initial: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    prior: Any = None
    prior_mean: float = math.nan

    @property
    def bounds(self) -> tuple[float, float]:
        lower = -math.inf if math.isnan(self.lower) else self.lower
        return lower, math.inf if math.isnan(self.upper) else self.upper


class EstimatedParams:
    """The estimated parameters, with their priors, bounds and starting values."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._source = workspace, workspace.source
        self.lines: dict[Key, EstimatedParameter] = {}
        self.use_calibration = False

    def read(self, block: Statement) -> None:
        options = parse_options(self._source, block.head)
        self.use_calibration |= "use_calibration" in options
        if "overwrite" in options:
            self.lines.clear()
        for entry in block.entries:
            key, fields = self._target(entry)
            if block.keyword == "estimated_params":
                self._add(key, fields, entry, block.position)
            # Dynare passes over a line for a parameter that is not estimated.
            elif key in self.lines:
                self._amend(block.keyword.rpartition("_")[2], key, fields, entry)

    def _target(self, entry: Piece) -> tuple[Key, list[Written | None]]:
        """Parse an entry into the key that it estimates and its remaining fields."""
        names, at = self._workspace.names, entry.position
        first, second, *rest = parse(self._source, entry, "fields")
        fields = [field and Written(field, at) for [field] in rest]
        if first.lower() == "dsge_prior_weight":
            raise self._source.error(at, refusal("DSGE-VARs", first))
        if second is None:
            return ("parameter", names.require(first, at, "parameter")), fields
        if first.lower() == "stderr":
            return ("variance", names.require(second, at, "shock", "variable")), fields
        if first.lower() == "corr" and fields and fields[0] and fields[0].syntax.kind == "name":
            pair = ordered_pair(names, second, fields[0].syntax.text, at)
            return ("correlation", *pair), fields[1:]
        raise self._source.error(at, _FORMS)

    def _numbers(self, fields: list[Written | None], count: int) -> list[float]:
        numbers = [self._workspace.number(field) if field else math.nan for field in fields]
        return numbers + [math.nan] * (count - len(numbers))

    def _add(self, key: Key, fields: list[Written | None], entry: Piece, block: int) -> None:
        at, name = entry.position, parameter_name(key)
        if key in self.lines and self.lines[key].position > block:
            raise self._source.error(at, f"{name} is listed twice in estimated_params.")
        shapes = [i for i, field in enumerate(fields) if field and self._is_shape(field.syntax)]
        split = shapes[0] if shapes else len(fields)
        if split not in (0, 1, 3) or len(fields) > split + 6:
            raise self._source.error(at, _FORMS)
        estimate = EstimatedParameter(at, *self._numbers(fields[:split], 3))
        if shapes and (shape := fields[split]):
            numbers = self._numbers(fields[split + 1 :], 4)
            self._set_prior(estimate, name, shape.syntax.text, numbers)
        self.lines[key] = estimate
        self._check_bounds(key, at)

    def _is_shape(self, syntax: Syntax) -> bool:
        word = syntax.text.lower()
        return syntax.kind == "name" and word.endswith("_pdf") and word not in self._workspace.names

    def _set_prior(
        self, estimate: EstimatedParameter, name: str, written: str, fields: list[float]
    ) -> None:
        shape, (mean, sd, third, fourth) = written.lower(), fields[:4]
        if shape not in SHAPES:
            message = f"{written!r} is not a prior shape. {suggest(shape, SHAPES)}"
            raise self._source.error(estimate.position, message)
        try:
            estimate.prior = prior(shape, mean, sd, third, fourth)
        except (ValueError, ArithmeticError) as error:
            message = f"the {shape} prior of {name} does not exist: {error}."
            raise self._source.error(estimate.position, message.replace("..", ".")) from None
        centre = (third + fourth) / 2
        estimate.prior_mean = centre if shape == "uniform_pdf" and not math.isnan(centre) else mean
        if shape == "normal_pdf":
            # These truncate the law and leave its density as it is. max() passes over a NaN here.
            estimate.lower = max(estimate.bounds[0], third)
            estimate.upper = min(estimate.bounds[1], fourth)

    def _amend(self, part: str, key: Key, fields: list[Written | None], entry: Piece) -> None:
        """Apply a line of the `_init`, `_bounds` or `_remove` block."""
        count = {"remove": 0, "init": 1, "bounds": 2}[part]
        if len(fields) != count:
            message = f"syntax error: estimated_params_{part} takes a name and {count} value(s)."
            raise self._source.error(entry.position, message)
        if part == "remove":
            del self.lines[key]
        elif part == "init":
            [self.lines[key].initial] = self._numbers(fields, 1)
        else:
            self.lines[key].lower, self.lines[key].upper = self._numbers(fields, 2)
            self._check_bounds(key, entry.position)

    def _check_bounds(self, key: Key, position: int) -> None:
        lower, upper = self.lines[key].bounds
        if not lower < upper:
            message = f"the bounds of {parameter_name(key)} must rise, not {lower:g} to {upper:g}."
            raise self._source.error(position, message)

    def truncate(self, mass: float) -> None:
        """Bound each parameter so that its prior loses this mass in each tail, as `prior_trunc`."""
        for key, line in self.lines.items():
            if line.prior is not None:
                lower, upper = (_quantile(line.prior, level) for level in (mass, 1 - mass))
                line.lower, line.upper = max(line.bounds[0], lower), min(line.bounds[1], upper)
                self._check_bounds(key, line.position)

    def start(self, key: Key, calibrated: float) -> float:
        """Choose Dynare's start: the initial value, the prior mean, or else the calibration.

        `use_calibration` puts the calibration before the prior mean, if the prior allows that
        value. The result is NaN if there is none of the three.
        """
        line = self.lines[key]
        choices = [line.initial, line.prior_mean, calibrated]
        if self.use_calibration and (line.prior is None or line.prior.support(calibrated)):
            choices.insert(1, calibrated)
        return next((choice for choice in choices if not math.isnan(choice)), math.nan)

    @property
    def priors(self) -> dict[str, Any]:
        lines = self.lines.items()
        return {parameter_name(key): line.prior for key, line in lines if line.prior is not None}

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds by name. Every name with no prior has some, even if they are infinite."""
        bounds = {}
        for key, line in self.lines.items():
            lower, upper = _DOMAINS.get(key[0], _REALS)
            if line.prior is None or line.bounds != _REALS or _exceeds(line.prior, lower, upper):
                bounds[parameter_name(key)] = max(lower, line.bounds[0]), min(upper, line.bounds[1])
        return bounds


def _exceeds(law: Any, lower: float, upper: float) -> bool:
    """Tell whether a prior gives mass to values below `lower` or above `upper`."""
    below = getattr(law.support, "lower_bound", -math.inf) < lower
    return bool(below or getattr(law.support, "upper_bound", math.inf) > upper)


def _quantile(law: Any, level: float) -> float:
    """Invert a prior's distribution function by Brent's method, on the scale of asinh."""
    ends = (
        getattr(law.support, f"{end}_bound", x) for end, x in (("lower", -1e99), ("upper", 1e99))
    )
    low, high = (math.asinh(end) for end in ends)

    def excess(x: float) -> float:
        return (float(x >= high) if x in (low, high) else float(law.cdf(math.sinh(x)))) - level

    return math.sinh(scipy.optimize.brentq(excess, low, high, xtol=1e-13, maxiter=300))


def prior(shape: str, mean: float, sd: float, third: float, fourth: float) -> Any:
    """Build the NumPyro distribution of a prior that Dynare states by its mean and s.d.

    Args:
        shape: One of `SHAPES`. "inv_gamma_pdf" and "inv_gamma1_pdf" are the distribution of an s.d.
            whose square is inverse gamma, and "inv_gamma2_pdf" is the inverse gamma itself.
        mean, sd: The prior's moments. An inverse gamma may have an infinite s.d.
        third: The lower end of the support, which is 0 if this is NaN. A normal prior ignores it.
        fourth: The upper end of a beta prior, which is 1 if this is NaN. A uniform prior runs from
            `third` to `fourth` if both are given, and otherwise has the stated moments.

    Raises:
        ValueError: With the reason, if no such distribution exists.

    Example:
        >>> law = prior("gamma_pdf", 2.0, 0.5, math.nan, math.nan)
        >>> float(law.concentration), float(law.rate)
        (16.0, 8.0)
    """
    from numpyro import distributions
    from numpyro.distributions import transforms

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
    excess, width = mean - lower, 1.0
    if shape == "beta_pdf":
        width = (1.0 if math.isnan(fourth) else fourth) - lower
        _require(excess < width < math.inf, "its mean must be below its upper bound")
        law: Any = distributions.Beta(*_beta(excess / width, sd / width))
    elif shape == "gamma_pdf":
        law = distributions.Gamma((excess / sd) ** 2, excess / sd**2)
    elif shape == "weibull_pdf":
        law = distributions.Weibull(*_weibull(excess, sd))
    else:
        # For an inverse gamma, Dynare takes the mean to be that of the law before its shift.
        _require(mean > 0, "its mean must be positive")
        if shape == "inv_gamma2_pdf":
            ratio = (mean / sd) ** 2
            law = distributions.InverseGamma(2 + ratio, mean * (1 + ratio))
        else:
            square = distributions.InverseGamma(*_inverse_gamma_of_square(mean, sd))
            law = distributions.TransformedDistribution(square, transforms.PowerTransform(0.5))
    if (lower, width) == (0, 1):
        return law
    shift = transforms.AffineTransform(lower, width, domain=law.support)
    return distributions.TransformedDistribution(law, shift)


def _require(holds: bool, reason: str) -> None:
    if not holds:
        raise ValueError(reason)


def _beta(mean: float, sd: float) -> tuple[float, float]:
    """Match a beta distribution's a and b to its moments: a + b = mean (1 - mean) / sd^2 - 1."""
    total = mean * (1 - mean) / sd**2 - 1
    _require(total > 0, "its s.d. is too large for a beta law with that mean")
    return mean * total, (1 - mean) * total


def _weibull(mean: float, sd: float) -> tuple[float, float]:
    """Match a Weibull distribution's scale and shape k to its moments.

    The shape solves Gamma(1 + 2/k) / Gamma(1 + 1/k)^2 = 1 + (sd / mean)^2, and the scale is mean /
    Gamma(1 + 1/k).
    """

    def excess(shape: float) -> float:
        moments = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return moments - math.log1p((sd / mean) ** 2)

    shape = _positive_root(excess)
    return mean / math.gamma(1 + 1 / shape), shape


def _inverse_gamma_of_square(mean: float, sd: float) -> tuple[float, float]:
    """Match the shape a and scale b of an inverse gamma x^2 to the moments of x.

    E x^2 = b / (a - 1) and E x = sqrt(b) Gamma(a - 1/2) / Gamma(a). With an infinite s.d., a = 1.
    """

    def excess(above_one: float) -> float:
        ratio = special.poch(above_one + 0.5, 0.5)
        return math.log(ratio**2 / above_one) - math.log1p((sd / mean) ** 2)

    shape = 1 + (_positive_root(excess) if sd < math.inf else 0.0)
    return shape, float(mean * special.poch(shape - 0.5, 0.5)) ** 2


def _positive_root(falling: Callable[[float], float]) -> float:
    """Find the positive root of a decreasing function, by Brent's method on the log scale."""
    low, high = -60.0, 22.0
    bracketed = falling(math.exp(low)) > 0 > falling(math.exp(high))
    _require(bracketed, "its s.d. is too small or too large beside its mean")
    return math.exp(scipy.optimize.brentq(lambda x: falling(math.exp(x)), low, high, xtol=1e-14))
