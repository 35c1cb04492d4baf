"""Metropolis-Hastings moves that need no gradient: random-walk steps, and autoregressive leaps.

A leap is `x' = sqrt(1 - s^2) x + s sqrt(g) e` in the approximation's standard coordinates, with
`e` normal and `g` the Student-t's scale drawn given `x`. It leaves that Student-t invariant, so its
acceptance depends on the approximation's error and not on the dimension. At `s = 1` it is an
independent draw.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.inference.mcmc import flow
from pfjax.inference.mcmc.base import Arrays, LogPosterior, key_of
from pfjax.inference.mcmc.kernel import MarkovKernel, is_new, log_density, metropolis

# Each step takes one of these moves at random: three sizes of the walk, then the leaps' `s`.
_SIZES = np.array([0.5, 1.0, 1.8, 0.2, 0.35, 0.55, 0.8, 1.0])
_WALKS = 3


class Moves(MarkovKernel):
    """Targets `(prior * likelihood ** temperature) ** power`. A chain with `noise` moves it too."""

    target: LogPosterior

    def blank(self) -> Arrays:
        proposal = {"proposal": np.zeros(len(self.target.coordinates.names)), "density": 0.0}
        return {"acceptance": 0.0, "unsolved": False, "move": 0, "jump": 0.0} | proposal

    def step(self, chain: Arrays, tuning: Arrays, key: PRNGKeyArray) -> tuple[Arrays, Arrays]:
        move_key, noise_key, accept_key = jax.random.split(key, 3)
        position, correction, record = _propose(chain["position"], tuning, move_key)
        there: Arrays = {"position": jnp.where(is_new(chain), chain["position"], position)}
        if "noise" in chain:
            there["noise"] = _autoregress(chain["noise"], tuning["correlation"], noise_key)
        elif "seed" in tuning:
            noise_key = key_of(tuning["seed"])
        there["log_prior"] = self.target.log_prior(there["position"])
        there["log_likelihood"] = self.target.log_likelihood(
            there["position"], there.get("noise", noise_key)
        )
        gain = tuning["temperature"] * (there["log_likelihood"] - chain["log_likelihood"])
        log_ratio = tuning["power"] * (gain + there["log_prior"] - chain["log_prior"]) + correction
        chain, outcome = metropolis(accept_key, chain, there, log_ratio)
        return chain, record | outcome | {
            "proposal": there["position"],
            "density": log_density(there),
        }


def first_tuning(law: Arrays, *, leaps: bool) -> Arrays:
    shares = np.where(np.arange(len(_SIZES)) < _WALKS, 1.0, float(leaps))
    return {
        "law": law,
        # Roberts, Gelman and Gilks (1997).
        "scale": np.float64(2.38 / np.sqrt(len(law["centre"]))),
        "shares": shares / shares.sum(),
        "temperature": np.float64(1.0),
        "power": np.float64(1.0),
    }


def reweigh(tuning: Arrays, trace: Arrays) -> Arrays:
    """Favour the moves that carried the chains furthest, and centre the walk on its best size.

    The distance moved is a fair measure at any noise, which a target acceptance rate is not.
    """
    speed, allowed = _speeds(trace, len(_SIZES)), tuning["shares"] > 0
    scale = np.clip(tuning["scale"] * best_size(trace, _SIZES[:_WALKS]), 1e-4, 10.0)
    # Every move keeps a share: the small ones free a chain from where the approximation is poor.
    best = allowed * (speed / speed.max()) ** 3
    shares = 0.75 * best / best.sum() + 0.25 * allowed / allowed.sum()
    return tuning | {"shares": shares, "scale": scale}


def best_size(trace: Arrays, sizes: np.ndarray) -> float:
    """About which of the first moves' rising `sizes` the chains went fastest."""
    tried = trace["move"] < len(sizes)
    if not tried.any():
        return 1.0
    if trace["acceptance"][tried].mean() < 0.01:
        return sizes[0]
    weights = _speeds(trace, len(sizes)) ** 2
    return np.exp(weights @ np.log(sizes) / weights.sum())


def _speeds(trace: Arrays, count: int) -> np.ndarray:
    """The expected squared jump of each of the first `count` moves."""
    move, moved = trace["move"].ravel(), (trace["acceptance"] * trace["jump"]).ravel()
    tries = np.bincount(move, minlength=count)
    return (np.bincount(move, moved, count) / (tries + 5) + 1e-12)[:count]


def pace(trace: Arrays) -> float:
    """The mean squared jump, over the acceptance rate that the likelihood's noise leaves at best.

    The two shortest leaps measure that rate, since little else rejects them.
    """
    short = trace["acceptance"][np.isin(trace["move"], (_WALKS, _WALKS + 1))]
    return (trace["acceptance"] * trace["jump"]).mean() * (len(short) + 1) / (short.sum() + 1)


def leap_share(tuning: Arrays) -> float:
    return float(tuning["shares"][_WALKS:].sum())


def _propose(
    z: Float[Array, " d"], tuning: Arrays, key: PRNGKeyArray
) -> tuple[Float[Array, " d"], Float[Array, ""], Arrays]:
    """A proposal, the log of its reverse density over its forward one, and its record."""
    law, dimension = tuning["law"], len(z)
    degrees = 8 + dimension
    choice_key, normal_key = jax.random.split(key)
    move = jax.random.choice(choice_key, len(_SIZES), p=tuning["shares"])
    size = jnp.asarray(_SIZES)[move]
    normal, others = jnp.split(
        jax.random.normal(normal_key, (2 * dimension + degrees,)), [dimension]
    )

    def located(z: Array) -> tuple[Array, Array]:
        x, log_slope = flow.standardise(law, z)
        return x, log_slope - (degrees + dimension) / 2 * jnp.log1p(x @ x / degrees)

    x, density = located(z)
    spread = jnp.sqrt((degrees + x @ x) / (others @ others))
    leap = flow.restore(law, jnp.sqrt(jnp.abs(1 - size**2)) * x + size * spread * normal)
    walk = z + size * tuning["scale"] * (law["factor"] @ normal)
    proposal = jnp.where(move < _WALKS, walk, leap)
    new_x, new_density = located(proposal)
    correction = jnp.where(move < _WALKS, 0.0, density - new_density)
    jump = jnp.nan_to_num(jnp.minimum(jnp.mean((new_x - x) ** 2), 4.0))
    return proposal, correction, {"move": move, "jump": jump}


def _autoregress(noise: Arrays, correlation: Float[Array, ""], key: PRNGKeyArray) -> Arrays:
    """Noise near `noise` with the same law (Deligiannidis, Doucet and Pitt 2018)."""
    moved = {}
    for index, (name, old) in enumerate(sorted(noise.items())):
        new = jax.random.normal(jax.random.fold_in(key, index), old.shape, old.dtype)
        moved[name] = (correlation * old + jnp.sqrt(1 - correlation**2) * new).astype(old.dtype)
    return moved
