"""The marginal likelihood of a model, and the Bayes factors between models."""

import dataclasses
import warnings
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from scipy import special

from pfjax.errors import DataError, PfjaxError, PfjaxWarning, suggest
from pfjax.inference.comparison.harmonic_mean import EvidenceEstimate, harmonic_mean
from pfjax.inference.comparison.laplace import laplace
from pfjax.inference.coordinates import choose_coordinates
from pfjax.inference.mcmc.base import LogPosterior
from pfjax.inference.mcmc.posterior import Posterior
from pfjax.results import Result
from pfjax.runs.digest import digest
from pfjax.runtime.keys import Key, key_or_zero

_METHODS = ("harmonic", "laplace", "smc")
_FEWEST_EFFECTIVE = 30


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence(Result):
    """The log marginal likelihood, its standard error, and any reasons to doubt them."""

    value: float
    stderr: float
    method: str
    problems: tuple[str, ...]
    # A digest of the data, as `scored` gives it.
    data: str

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"log_evidence": self.value, "stderr": self.stderr}, [self.method])

    def __repr__(self) -> str:
        head = f"Log evidence {self.value:.3f} (s.e. {self.stderr:.2g}; {self.method})"
        return "\n".join([head, *self.problems])


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Result):
    """Models by their evidence. Bayes factors are against the best, and prior odds are even."""

    table: pd.DataFrame
    problems: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.3f}".format), *self.problems])


def log_evidence(
    posterior: Posterior, method: str | None = None, *, key: Key | None = None
) -> Evidence:
    """The log marginal likelihood: the integral of the likelihood over the prior.

    Points with no solution, or outside the model's bounds, count as having likelihood zero; the
    prior is not rescaled for them.

    Args:
        method: "harmonic", "laplace" or "smc". The default is "smc" for a run of `SMC`, and else
            "harmonic". Only "laplace" evaluates the likelihood, and only it uses `key`.
    """
    if not isinstance(posterior, Posterior):
        raise PfjaxError(f"log_evidence takes the result of sample or load_run, not {posterior!r}.")
    tempered = "log_evidences" in posterior.record["measured"]
    method = ("smc" if tempered else "harmonic") if method is None else method
    if method not in _METHODS:
        raise PfjaxError(f"Unknown method {method!r}. " + suggest(method, _METHODS))
    if method == "smc" and not tempered:
        raise PfjaxError(f"The method 'smc' needs a run of SMC(), not of {posterior.method}.")
    for name, prior in posterior.record["priors"].items():
        if "Improper" in prior["family"]:
            raise PfjaxError(f"The prior of {name!r} is improper, so there is no evidence.")
    if method == "laplace":
        estimate = _laplace(posterior, key)
    else:
        estimate = _tempered(posterior) if method == "smc" else _harmonic(posterior)
    problems = _doubts(posterior, estimate)
    if problems:
        warnings.warn(" ".join(problems), PfjaxWarning, stacklevel=2)
    data = scored(posterior.data, posterior.record["presample"], posterior.record["prefilter"])
    return Evidence(estimate.value, estimate.stderr, method, problems, data)


def compare(
    posteriors: Mapping[str, Posterior | Evidence], *, method: str | None = None
) -> Comparison:
    """Bayes factors and posterior probabilities of models that were estimated on the same data."""
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise PfjaxError("compare takes a dict from names to two or more posteriors.")
    found = {
        name: run if isinstance(run, Evidence) else log_evidence(run, method)
        for name, run in posteriors.items()
    }
    (best, top), *others = ranked = sorted(found.items(), key=lambda item: -item[1].value)
    for name, evidence in others:
        if evidence.data != top.data:
            raise DataError(
                f"{best} and {name} differ in their data, presample or prefilter, so their "
                "evidence cannot be compared."
            )
    values, errors = np.array([(evidence.value, evidence.stderr) for _, evidence in ranked]).T
    columns = {
        "log_evidence": values,
        "stderr": errors,
        "log_bayes_factor": values - top.value,
        "bayes_factor_stderr": np.r_[0.0, np.hypot(errors[1:], top.stderr)],
        "probability": special.softmax(values),
        "method": [evidence.method for _, evidence in ranked],
    }
    problems = tuple(
        f"{name}: {problem}" for name, evidence in ranked for problem in evidence.problems
    )
    return Comparison(pd.DataFrame(columns, index=[name for name, _ in ranked]), problems)


def scored(data: pd.DataFrame, presample: int, prefilter: bool) -> str:
    """A digest of what a likelihood scores, whatever the names and the order of its columns."""
    # Rounded to 36 bits, so that a log taken twice over, or a trip through text, changes nothing.
    fractions, powers = np.frexp(np.nan_to_num(data.to_numpy().T, nan=np.finfo(float).tiny))
    columns = np.ldexp(np.round(fractions * 2**36), powers - 36) + 0.0
    return digest((sorted(map(digest, columns)), presample, prefilter))


def _doubts(posterior: Posterior, estimate: EvidenceEstimate) -> tuple[str, ...]:
    doubts = {
        "The chains have not converged, so the evidence may be off by more than its s.e.": (
            not posterior.converged
        ),
        "The posterior is approximate, and so is the evidence.": not posterior.exact,
        "A few draws carry the estimate, so its s.e. may be too small. Take more, or use SMC().": (
            estimate.effective < _FEWEST_EFFECTIVE
        ),
    }
    return tuple(problem for problem, holds in doubts.items() if holds)


def _unconstrained(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The draws' coordinates, as in `Coordinates`, and the log Jacobian. It needs no model."""
    values = posterior.values
    limits = [posterior.record["limits"][name] for name in posterior.names]
    lower, upper = np.array(limits, float).T
    below, above = np.isfinite(lower), np.isfinite(upper)
    # A draw may have been rounded onto its limit.
    least = np.spacing(np.abs(values)) / 2 + np.finfo(float).tiny
    from_lower = np.log(np.where(below, np.maximum(values - lower, least), 1.0))
    from_upper = np.log(np.where(above, np.maximum(upper - values, least), 1.0))
    slopes = from_lower + from_upper - np.log(np.where(below & above, upper - lower, 1.0))
    return np.where(below | above, from_lower - from_upper, values), slopes.sum(axis=-1)


def _harmonic(posterior: Posterior) -> EvidenceEstimate:
    z, log_jacobian = _unconstrained(posterior)
    estimate = harmonic_mean(z, posterior.stats["lp"].to_numpy() + log_jacobian)
    solved, tried = posterior.record["measured"].get("solved_of", (1, 1))
    share = max(solved, 1) / tried
    error = np.hypot(estimate.stderr, np.sqrt((1 - share) / (share * tried)))
    return EvidenceEstimate(estimate.value + float(np.log(share)), float(error), estimate.effective)


def _tempered(posterior: Posterior) -> EvidenceEstimate:
    """The populations' mean. Their spread is its error, but no less than perfect mixing leaves."""
    measured = posterior.record["measured"]
    logs = np.array(measured["log_evidences"])
    ratios = np.exp(logs - logs.max())
    between = ratios.var(ddof=1) / ratios.mean() ** 2 if len(logs) > 1 else 0.0
    error = np.sqrt(max(between, measured["weight_variance"]) / len(logs))
    effective = np.inf if logs.std() < 1 else 0.0
    return EvidenceEstimate(float(logs.max() + np.log(ratios.mean())), float(error), effective)


def _laplace(posterior: Posterior, key: Key | None) -> EvidenceEstimate:
    lik, priors = posterior.likelihood(), posterior.priors
    for name in set(posterior.names) - set(priors):
        raise PfjaxError(f"The saved run does not hold the prior of {name!r}. Use 'harmonic'.")
    coordinates = choose_coordinates(lik.model, priors=priors, start=posterior.record["start"])
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key_or_zero(key))))
    return laplace(LogPosterior(lik.core, coordinates), _unconstrained(posterior)[0], generator)
