"""The types that you need to write your own `Filter`, `Solver`, `Sampler` or `Optimizer`.

The docstring of each of those four classes has an example.

A `Filter` receives a `StateSpace`, the model's `Description` and some `Randomness`, and passes a
`Now` to the state space's functions. It may also return `Filtered`, `Smoothed` and `Paths`.

A `Solver` receives a `Problem`, and returns a `StateSpace` with an `InitialLaw`, a `ShockLaw` and a
`Status`. A linear one is a `LinearSpace`, made of `Affine` maps.

A `Sampler` receives a `SampleTask`, whose target is a `LogPosterior`, and returns a `Run`. A
`ChainSampler` needs only a `MarkovKernel`. Both work in the unconstrained `Coordinates`.

An `Optimizer` receives an `Objective` with its `Bounds`, and returns a point or a `LocalMaximum`.
"""

from pfjax.dsge.initial import Start
from pfjax.dsge.solver import DecisionRules, Problem, Solver
from pfjax.dsge.steady_state.base import SteadyState
from pfjax.dsge.symbolic.system import Jacobian, System
from pfjax.filters.base import Filter, Filtered, MeanAndSd, Randomness, Smoothed
from pfjax.inference.coordinates import Bounds, Coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import LogPosterior, Run, Sampler, SampleTask
from pfjax.inference.mcmc.chains import ChainSampler
from pfjax.inference.mcmc.kernel import MarkovKernel
from pfjax.inference.optimize.base import LocalMaximum, Optimizer
from pfjax.inference.optimize.objective import Objective
from pfjax.runtime.progress import Progress
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.shocks import ShockFeature, ShockLaw
from pfjax.statespace.space import (
    Affine,
    InitialLaw,
    LinearSpace,
    Now,
    Period,
    Shocks,
    States,
    StateSpace,
)
from pfjax.statespace.status import Status

__all__ = [
    "Affine",
    "Bounds",
    "ChainSampler",
    "Coordinates",
    "DecisionRules",
    "Description",
    "Filter",
    "Filtered",
    "GaussianApproximation",
    "InitialLaw",
    "Jacobian",
    "LinearSpace",
    "LocalMaximum",
    "LogPosterior",
    "MarkovKernel",
    "MeanAndSd",
    "Now",
    "Objective",
    "Optimizer",
    "Paths",
    "Period",
    "Problem",
    "Progress",
    "Randomness",
    "Run",
    "SampleTask",
    "Sampler",
    "ShockFeature",
    "ShockLaw",
    "Shocks",
    "Smoothed",
    "Solver",
    "Start",
    "StateSpace",
    "States",
    "Status",
    "SteadyState",
    "System",
]
