"""Two small problems whose posteriors are known by quadrature in NumPy and SciPy alone."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import signal, special, stats

import pfjax as pj
from pfjax.filters.base import Filter


@dataclasses.dataclass
class Exact:
    """A posterior on a grid of midpoints."""

    grid: dict
    log_density: np.ndarray
    cell: float

    @property
    def log_evidence(self):
        return special.logsumexp(self.log_density) + np.log(self.cell)

    def mean(self, values):
        return np.sum(special.softmax(self.log_density) * values)

    def check(self, posterior):
        """Each mean and variance is within four Monte Carlo errors, which must be small."""
        from pfjax.inference.mcmc.diagnostics import effective_size

        for name, grid in self.grid.items():
            for moment in (lambda x: x, lambda x, grid=grid: (x - self.mean(grid)) ** 2):
                draws = moment(posterior.draws[name].to_numpy())
                (effective,) = effective_size(draws[..., None])
                assert effective > 150, name
                error = draws.std() / np.sqrt(effective)
                assert abs(draws.mean() - self.mean(moment(grid))) < 4 * error, name


def autoregressive(generator, rho, shape):
    shocks = generator.standard_normal((shape[0], shape[1] + 300, shape[2]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=1)[:, 300:]


def midpoints(lower, upper, count):
    return lower + (np.arange(count) + 0.5) * (upper - lower) / count


# An AR(1) seen with noise. The prior of rho reaches past 1, where there is no stationary start, and
# the data put the posterior against that edge.
PRIORS = {"rho": dist.Uniform(0.0, 1.25), "sd": dist.LogNormal(-0.5, 0.5)}
MODEL = pj.LinearModel(
    lambda p: {
        "transition": [[p["rho"]]],
        "design": [[1.0]],
        "state_cov": [[p["sd"] ** 2]],
        "obs_cov": [[p["noise"] ** 2]],
    },
    {"rho": 0.5, "sd": 0.6, "noise": 0.8},
    observables=["y"],
    priors=PRIORS,
    name="ar1",
)
# Any numbers would do, since every answer is computed from them.
Y = [0.4, 1.5, 0.9, 2.3, 1.4, 2.6, 1.1, 1.9, 0.2, 1.2, -0.6, 0.3, -1.4, -0.5, -1.9, -0.8]
DATA = pd.DataFrame({"y": Y}, index=pd.period_range("2001Q1", periods=len(Y), freq="Q"))


def log_likelihood(rho, sd, y=Y):
    """The whole sample as one Gaussian vector."""
    rho, sd = np.asarray(rho)[..., None, None], np.asarray(sd)[..., None, None]
    lags = np.abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))
    cov = sd**2 / (1 - rho**2) * rho**lags + 0.64 * np.eye(len(y))
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + np.linalg.inv(cov) @ y @ y) / 2


def exact():
    rho, sd = np.meshgrid(midpoints(0, 1, 200), midpoints(0, 3, 80))
    prior = -np.log(1.25) + stats.lognorm(0.5, scale=np.exp(-0.5)).logpdf(sd)
    return Exact({"rho": rho, "sd": sd}, log_likelihood(rho, sd) + prior, 3 / 200 / 80)


# Independent draws around mu squared: the sign of mu is told by the prior alone, so there are two
# modes of unequal mass.
SQUARE = pj.LinearModel(
    lambda p: {
        "transition": [[0.0]],
        "design": [[1.0]],
        "state_cov": [[1.0]],
        "obs_intercept": [p["mu"] ** 2],
        "initial_state": [0.0],
    },
    {"mu": 2.0},
    observables=["y"],
    init="given",
    priors={"mu": dist.Normal(0.5, 1.5)},
    name="square",
)
SQUARE_DATA = pd.DataFrame({"y": [4.3, 2.9, 5.1, 3.6, 4.4, 3.8]})


def exact_square(lower=-5.0):
    mu = midpoints(lower, 5, 4000)
    likelihood = stats.norm(mu[:, None] ** 2).logpdf(SQUARE_DATA.y.to_numpy()).sum(axis=1)
    return Exact({"mu": mu}, likelihood + stats.norm(0.5, 1.5).logpdf(mu), (5 - lower) / 4000)


class Jittered(Filter):
    """SQUARE's likelihood times a log-normal error of mean one. It compiles in no time.

    The error grows steeply with mu, so a sampler that mishandles noise is visibly wrong.
    """

    size: float = 1.0
    unbiased = True
    smooth = True

    def noise(self, space, periods, key):
        return {"errors": jax.random.normal(key, (periods,))}

    def log_likelihood(self, space, y, randomness, presample=0):
        noise = (
            randomness if isinstance(randomness, dict) else self.noise(space, len(y), randomness)
        )
        mean = space.measurement.constant[0]
        sd = self.size * 1.6 * jax.nn.sigmoid(3 * (mean - 4))
        error = sd * noise["errors"].sum() / len(y) ** 0.5 - sd**2 / 2
        return jnp.sum(jax.scipy.stats.norm.logpdf(y, mean)) + error

    run = smoothed = paths = lambda *_: NotImplemented


class Biased(Jittered):
    unbiased = False


def quietly(function, *args, **options):
    """For runs that are too short to converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.PfjaxWarning)
        return function(*args, **options)
