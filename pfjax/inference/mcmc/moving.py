"""A posterior on later data or under other priors, made from its own draws by tempering."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from pfjax.errors import ModelError, PfjaxError, suggest, warn
from pfjax.inference import records
from pfjax.inference.continuation import Continuation
from pfjax.inference.coordinates import Coordinates, recorded_coordinates, support_of
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.mcmc import diagnostics
from pfjax.inference.mcmc.base import support
from pfjax.inference.mcmc.posterior import MovedPosterior, Posterior, as_dataset
from pfjax.inference.mcmc.tempering import Density, End, Tempered, Tempering
from pfjax.runs.checkpoint import Checkpoint, EvaluationLog
from pfjax.runtime.compiled_code import make_room
from pfjax.runtime.devices import batch_width, on_accelerator, spread
from pfjax.runtime.keys import generator_of, key_of, seeds
from pfjax.runtime.progress import Reporter, as_reporter

# The shares of the first run's effective draws that an update and a reweighting keep.
_KEPT_BY_UPDATE, _KEPT_BY_REWEIGHT = 0.9, 0.4
# An update thins the chains to this many draws for each effective one.
_THINNED = 3
# The estimated effective size of independent draws is reliably above this share of their number.
_REACHABLE = 0.65
_FAR = (
    "The posterior moved so far that a few draws may still lag behind it, and widen its tails. "
    "Estimate the model afresh to confirm them."
)


@dataclasses.dataclass(frozen=True)
class Mover:
    """The settings of one move. Its methods each return a new posterior, and change nothing.

    Attributes:
        checkpoint: The file that logs the likelihood's values, from which the same call resumes.
    """

    key: PRNGKeyArray
    progress: Reporter | None = None
    checkpoint: Checkpoint = dataclasses.field(default_factory=lambda: Checkpoint(None, {}))

    def updated(self, posterior: Posterior, later: Continuation) -> MovedPosterior:
        """Move to a later table. Revisions come first, so that the releases have a density."""
        liks = [later.lik]
        revisions, releases = (int(x.to_numpy().sum()) for x in (later.revisions, later.releases))
        if revisions and releases:
            liks.insert(0, later.lik.with_scored(later.revised))
        moved = self.through(posterior, liks)
        measured: dict[str, float] = {"releases": releases, "revisions": revisions}
        measured |= {} if releases else {"log_predictive": 0.0, "log_predictive_stderr": 0.0}
        moved.record["measured"] |= measured
        return moved

    def through(self, posterior: Posterior, liks: list[Likelihood]) -> MovedPosterior:
        """Move to each of these likelihoods of the same model in turn."""
        make_room()
        coordinates, generator = _coordinates(posterior), generator_of(self.key)
        length, effective = posterior.draws.sizes["draw"], _effective(posterior)
        count = min(length, math.ceil(_THINNED * effective / posterior.draws.sizes["chain"]))
        kept = np.linspace(0, length - 1, count).round().astype(int)
        z = _positions(posterior, coordinates)[:, kept]
        stored = posterior.stats["log_likelihood"].to_numpy()[:, kept]
        prior, lik, stages = _log_prior(coordinates, coordinates), posterior.likelihood(), 0
        log_revision = 0.0
        with EvaluationLog(self.checkpoint) as log:
            old = End(_log_likelihood(posterior, lik, coordinates, generator, log), prior)
            for lik in liks:
                new = End(_log_likelihood(posterior, lik, coordinates, generator, log), prior)
                wanted = _wanted(posterior, _KEPT_BY_UPDATE, z) if lik is liks[-1] else 0.0
                mixed = posterior.converged and lik is liks[-1]
                found = Tempering(old, new, wanted, mixed, generator, self._report).run(z, stored)
                old, z, stored = new, found.particles["position"], found.particles["new"]
                stages += len(found.temperatures) - 1
                if lik is not liks[-1]:
                    log_revision += np.nan if found.drifts else found.log_ratio
        described = records.describe_run(lik, {}) | {"priors": posterior.record["priors"]}
        measured = {"log_predictive": found.log_ratio, "log_predictive_stderr": found.stderr}
        if found.drifts:
            # `update` makes up for these from the evidence, less what the revisions added to it.
            measured = {"log_revision": log_revision} if np.isfinite(log_revision) else {}
        if lik.filter.random:
            centre = np.tile(np.median(z, axis=(0, 1)), (diagnostics.NOISE_REPLICATES, 1))
            measured["log_likelihood_sd"] = diagnostics.noise_sd(new.log_likelihood(centre))
        moved = self._collected(posterior, found, (coordinates, coordinates), "update", described)
        moved.record["measured"] |= measured | {"stages": stages}
        return dataclasses.replace(moved, data=lik.data, lik=lik, rebuild=None)

    def reweighted(self, posterior: Posterior, priors: Mapping[str, Any]) -> MovedPosterior:
        """Move to other priors for some parameters. The model is needed only if draws must move."""
        old, generator = _coordinates(posterior), generator_of(self.key)
        new, z = _coordinates(posterior, priors), _positions(posterior, old)
        with EvaluationLog(self.checkpoint) as log:

            def log_likelihood(z: np.ndarray) -> np.ndarray:
                return _log_likelihood(posterior, posterior.likelihood(), old, generator, log)(z)

            start, end = (End(log_likelihood, _log_prior(old, own)) for own in (old, new))
            wanted = _wanted(posterior, _KEPT_BY_REWEIGHT, z)
            tempering = Tempering(start, end, wanted, posterior.converged, generator, self._report)
            found = tempering.run(z, posterior.stats["log_likelihood"].to_numpy())
        changed = {name: records.describe_prior(law) for name, law in priors.items()}
        described = {"priors": posterior.record["priors"] | changed, "versions": records.versions()}
        moved = self._collected(posterior, found, (old, new), "reweight", described)
        moved.record["measured"]["changed_priors"] = list(priors)
        return moved

    @property
    def _report(self) -> Reporter:
        return as_reporter(self.progress)

    def _collected(
        self,
        posterior: Posterior,
        found: Tempered,
        coordinates: tuple[Coordinates, Coordinates],
        method: str,
        described: records.Record,
    ) -> MovedPosterior:
        """Make the result, from particles in the first coordinates and the second's priors."""
        (old, new), particles, before = coordinates, found.particles, posterior.record
        values = old.bounds.constrain(particles["position"])
        stats = {"log_likelihood": particles["new"], "acceptance_rate": particles["acceptance"]}
        stats["log_prior"] = np.asarray(new.log_prior_at(values))
        stats["lp"] = stats["log_likelihood"] + stats["log_prior"]
        stats["unsolved"] = np.zeros(values.shape[:2], bool)
        lasting = "log_likelihood_sd", "solved_of", "effective"
        measured = {"effective": _effective(posterior)}
        measured |= {name: x for name, x in before["measured"].items() if name in lasting}
        measured |= {"stages": len(found.temperatures) - 1, "sweeps": found.sweeps}
        measured |= {"unsolved_before": found.unsolved, "settled": found.settled}
        if found.sweeps and (found.unsolved or "solved_of" in measured):
            z = new.bounds.unconstrain(new.bounds.inside(values))
            measured |= support(posterior.likelihood().model, new, z, generator_of(self.key, 1))
        # What was said of the old data need not hold for the new.
        stale = ("warnings", "doubts", "likelihood_notes") if method == "update" else ()
        record = {name: x for name, x in before.items() if name not in stale}
        notes = [note for note in before["notes"] if " was chosen" not in note]
        record |= described | {
            "method": method,
            "draws": values.shape[1],
            "warmup": 0,
            "key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "limits": new.limits,
            "notes": notes + [_FAR] * bool(found.drifts and _FAR not in notes),
            "measured": measured,
            "before": posterior.to_frame()[["mean", "sd", "5%", "95%"]].to_dict("list"),
            "from_converged": posterior.converged,
        }
        draws = as_dataset(dict(zip(old.names, np.moveaxis(values, -1, 0), strict=True)))
        context: dict[str, Any] = {
            "lik": posterior.lik,
            "given_priors": new.priors,
            "rebuild": posterior.rebuild,
        }
        return MovedPosterior(draws, as_dataset(stats), posterior.data, record, **context)


def require_posterior(given: Any, verb: str) -> None:
    """Refuse anything but draws from a posterior whose priors are all at hand."""
    if not isinstance(given, Posterior):
        raise PfjaxError(
            f"{verb} needs a posterior's draws, from sample, estimate or load_run, not a "
            f"{type(given).__name__}."
        )
    for name in set(given.names) - set(given.priors):
        raise PfjaxError(f"The saved run does not hold the prior of {name!r}, which {verb} needs.")


def require_within(posterior: Posterior, priors: Any) -> None:
    """Refuse priors for names that were not sampled, or with mass where the old ones have none."""
    if not (isinstance(priors, Mapping) and priors):
        raise PfjaxError(f"priors must be a dict from some parameters to priors, not {priors!r}.")
    for name, law in priors.items():
        if name not in posterior.names:
            raise ModelError(f"{name!r} was not sampled. " + suggest(str(name), posterior.names))
        (low, high), old = support_of(name, law), support_of(name, posterior.priors[name])
        rounding = 1e-12 * max((abs(end) for end in old if np.isfinite(end)), default=0.0)
        if low < old[0] - rounding or high > old[1] + rounding:
            raise ModelError(
                f"The new prior of {name!r} has the support [{low:g}, {high:g}], which reaches "
                f"beyond the old one's, [{old[0]:g}, {old[1]:g}]. No draws lie out there. Truncate "
                "the prior, or estimate the model afresh."
            )


def warn_of_doubts(moved: Posterior) -> None:
    if _FAR in moved.notes:
        warn(_FAR)
    if not moved.converged:
        warn("The chains have not converged. " + " ".join(moved.problems))


def _coordinates(posterior: Posterior, changed: Mapping[str, Any] = {}) -> Coordinates:
    priors = {name: changed.get(name, posterior.priors[name]) for name in posterior.names}
    return recorded_coordinates(posterior.record["limits"], posterior.record["start"], priors)


def _positions(posterior: Posterior, coordinates: Coordinates) -> np.ndarray:
    return coordinates.bounds.unconstrain(coordinates.bounds.inside(posterior.values))


def _effective(posterior: Posterior) -> float:
    """Return the effective draws of the run that began the line, so that they do not dwindle."""
    own = np.nan_to_num(posterior.to_frame()["ess"].to_numpy()).min()
    return float(posterior.record["measured"].get("effective", max(own, 100.0)))


def _wanted(posterior: Posterior, share: float, z: np.ndarray) -> float:
    enough = 1.1 * diagnostics.FEWEST_EFFECTIVE * posterior.converged
    return min(max(share * _effective(posterior), enough), _REACHABLE * z[..., 0].size)


def _log_prior(coordinates: Coordinates, priors: Coordinates) -> Density:
    """Make the log-density of `coordinates` under the priors and the bounds of `priors`."""
    bounds = coordinates.bounds

    def density(z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = bounds.constrain(z)
            total = np.asarray(priors.log_prior_at(values)) + bounds.log_derivatives(z).sum(axis=1)
        inside = np.all((values >= priors.lower) & (values <= priors.upper), axis=1)
        return np.where(inside & np.isfinite(total), total, -np.inf)

    return density


def _log_likelihood(
    posterior: Posterior,
    lik: Likelihood,
    coordinates: Coordinates,
    generator: np.random.Generator,
    log: EvaluationLog,
) -> Density:
    """Make the log-likelihood of rows of coordinates, with fresh random numbers for each."""
    chosen = lik.filter.for_sampling()
    if "noise_correlation" in posterior.record["measured"]:
        # The new values must have the same law of noise as those that the chains stored.
        chosen = chosen.with_sorting()
    core, on_cpu = dataclasses.replace(lik.core, filter=chosen), not on_accelerator()
    origin = np.array([coordinates.origin[name] for name in lik.model.params])
    columns = [list(lik.model.params).index(name) for name in coordinates.names]

    @log.of
    def evaluate(rows: np.ndarray) -> np.ndarray:
        parts = rows[:, :-2], rows[:, -2:].astype(np.uint32)
        width, exact = 8 if on_cpu else batch_width(_at_point, core, parts), core.filter.exact
        return spread(_at_point, core, parts, width=width, in_turn=on_cpu, algebra=exact)

    def density(z: np.ndarray) -> np.ndarray:
        points = np.tile(origin, (len(z), 1))
        points[:, columns] = coordinates.bounds.constrain(z)
        rows = np.hstack([points, seeds(generator, len(z))])
        if chosen.random:
            return evaluate(rows)[:, 0]
        # A chain repeats its point whenever it rejects a move.
        _, first, copies = np.unique(points, axis=0, return_index=True, return_inverse=True)
        return evaluate(rows[first])[copies.ravel(), 0]

    return density


def _at_point(core: ArrayLikelihood, row: tuple[Array, Array]) -> Array:
    point = dict(zip(core.model.params, jnp.unstack(row[0]), strict=True))
    return core(point, key_of(row[1]) if core.filter.random else None)
