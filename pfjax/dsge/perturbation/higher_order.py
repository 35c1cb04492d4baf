"""The second and third derivatives of the rule `x[t] = g(z, sigma)`.

`z` holds the active states `a[t-1]` and then the shocks, and `sigma` scales the next shocks `e`.
Each derivative comes from that of `E F(v) = 0` in the same directions, where the arguments are
`v = (x[t-1], g(z, sigma), g(h(z, sigma), sigma e, sigma), u)` and `h` is `g`'s rows for `a`.
Derivatives of odd order in `sigma` vanish, since every shock law is symmetric.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.perturbation.first_order import FirstOrder
from pfjax.dsge.symbolic.system import System
from pfjax.linalg.sylvester import each_axis, sylvester
from pfjax.statespace.shocks import ShockLaw


class Rule(NamedTuple):
    """The derivatives of every variable's rule at the steady state, up to the solution's order.

    Attributes:
        first: The linear rule.
        second, third: The derivatives of those orders in `z`.
        risk: The second derivative in `sigma`, which is twice the correction for risk.
        risk_z, risk_volatility: The derivatives of `risk` in `z` and in the log-volatilities.
    """

    first: FirstOrder
    second: Float[Array, "n z z"] | None = None
    risk: Float[Array, " n"] | None = None
    third: Float[Array, "n z z z"] | None = None
    risk_z: Float[Array, "n z"] | None = None
    risk_volatility: Float[Array, "n k"] | None = None


def higher_orders(
    system: System,
    active: Int[np.ndarray, " a"],
    first: FirstOrder,
    tensors: Sequence[Array],
    law: ShockLaw,
) -> Rule:
    """Compute the rule's derivatives of order 2, or of orders 2 and 3.

    Given the lower orders, each derivative solves a linear equation: a Sylvester equation for those
    that involve `z`, and an ordinary one for `risk`.

    Args:
        system: The equations.
        active: The positions among the states of those that may enter the rule nonlinearly.
        first: The linear rule.
        tensors: The equations' higher derivatives, from `System.derivatives`. They set the order.
        law: The law of the shocks.
    """
    terms = _Expansion(system, active, first, tensors, law.root @ law.root.T)
    second = terms.second()
    risk = terms.risk(second, terms.cov, jnp.ones(()))
    if len(tensors) == len(system.groups):
        return Rule(first, second, risk)
    third = terms.third(second)
    risk_z = terms.risk_z(second, risk, third)
    return Rule(first, second, risk, third, risk_z, terms.risk_volatility(second, law))


class _Expansion:
    """The terms of the chain rule for `E F(v) = 0`.

    A name such as `h_zz` is a derivative of `h`, and `f` is `g`'s rows for the forward-looking
    variables. The slices `a` and `u` pick the active states and the shocks from `z`.
    """

    def __init__(
        self,
        system: System,
        active: np.ndarray,
        first: FirstOrder,
        tensors: Sequence[Array],
        cov: Float[Array, "m m"],
    ) -> None:
        self.system, self.first, self.tensors, self.cov = system, first, tensors, cov
        self.states, self.forward = system.states[active], system.forward
        self.a, self.u = slice(len(active)), slice(len(active), None)
        g_z = jnp.concatenate([first.states[:, active], first.shocks], axis=1)
        self.h_z, self.f_a = g_z[self.states], g_z[self.forward, self.a]
        own = np.eye(g_z.shape[1])
        lagged = np.zeros((len(system.states), len(own)))
        lagged[active] = own[self.a]
        # How the arguments move with z, and with the next shocks.
        self.v_z = jnp.concatenate([lagged, g_z, self.f_a @ self.h_z, own[self.u]])
        self.v_e = self.arguments(first.shocks[self.forward])

    def arguments(self, lead: Array, now: Array | None = None) -> Array:
        """Lay out a derivative of `v` in which the lags and the shocks have no part."""
        before = len(self.system.states) + (len(self.system.names) if now is None else 0)
        moving = lead if now is None else jnp.concatenate([now, lead])
        return jnp.pad(moving, [(before, len(self.cov))] + [(0, 0)] * (lead.ndim - 1))

    def curvature(self, *directions: Float[Array, "v ..."]) -> Array:
        """Apply `F`'s second derivative to two directions, or its third to three."""
        groups, parts = self.system.groups, []
        tensors = self.tensors[(len(directions) - 2) * len(groups) :]
        for group, tensor in zip(groups, tensors, strict=False):
            for direction in directions:
                local = direction[group.arguments]
                tensor = jax.lax.dot_general(tensor, local, (((1,), (1,)), ((0,), (0,))))
            parts.append(tensor)
        return jnp.concatenate(parts)

    def response(self, curvature: Array, news: Array | None = None) -> Array:
        """Compute how `x[t]` responds to residuals `curvature` and to `news` of `f[t+1]`."""
        rows = np.concatenate([group.equations for group in self.system.groups])
        total = jnp.tensordot(self.first.impact[:, rows], curvature, 1)
        return total if news is None else total + jnp.tensordot(self.first.news, news, 1)

    def closed(self, direct: Float[Array, "n ..."]) -> Array:
        """Complete a derivative in `z`, by adding its own effect through `f[t+1]`."""
        on_states = direct[(self.forward,) + (self.a,) * (direct.ndim - 1)]
        ahead = sylvester(-self.first.news[self.forward], self.h_z[:, self.a], on_states)
        return direct + jnp.tensordot(self.first.news, each_axis(ahead, self.h_z), 1)

    def expected(self, tensor: Float[Array, "... m m"], cov: Array | None = None) -> Array:
        """Take the expectation of a quadratic form in the next shocks."""
        return jnp.tensordot(tensor, self.cov if cov is None else cov, 2)

    def second(self) -> Array:
        return self.closed(self.response(self.curvature(self.v_z, self.v_z)))

    def risk(self, second: Array, cov: Array, persistence: Array) -> Array:
        """Compute twice the effect of a covariance of future shocks that decays geometrically."""
        direct = self.response(
            self.expected(self.curvature(self.v_e, self.v_e), cov),
            self.expected(second[self.forward, self.u, self.u], cov),
        )
        news = persistence * self.first.news
        own = jnp.eye(len(self.forward)) - news[self.forward]
        return direct + news @ jnp.linalg.solve(own, direct[self.forward])

    def third(self, second: Array) -> Array:
        f_aa, h_zz = second[self.forward, self.a, self.a], second[self.states]
        f_az = f_aa @ self.h_z
        v_zz = self.arguments(each_axis(f_aa, self.h_z) + jnp.tensordot(self.f_a, h_zz, 1), second)
        curvature = self.curvature(self.v_z, self.v_z, self.v_z)
        curvature += _three_ways(self.curvature(self.v_z, v_zz))
        return self.closed(self.response(curvature, _three_ways(jnp.tensordot(f_az, h_zz, (1, 0)))))

    def risk_z(self, second: Array, risk: Array, third: Array) -> Array:
        a, u, f_zz, h_risk = self.a, self.u, second[self.forward], risk[self.states]
        f_risk = self.f_a @ h_risk + self.expected(f_zz[:, u, u]) + risk[self.forward]
        v_ze = self.arguments(jnp.einsum("fau,az->fzu", f_zz[:, a, u], self.h_z))
        curvature = self.curvature(self.v_z, self.arguments(f_risk, risk)) + self.expected(
            self.curvature(self.v_z, self.v_e, self.v_e) + 2 * self.curvature(v_ze, self.v_e)
        )
        news = f_zz[:, a, a] @ h_risk + self.expected(third[self.forward, a, u, u])
        return self.closed(self.response(curvature, news @ self.h_z))

    def risk_volatility(self, second: Array, law: ShockLaw) -> Array:
        """Differentiate `risk` in each log-volatility.

        To first order, `h[t]` multiplies its shock's row and column of `E[t] u[t+1] u[t+1]'` by
        `1 + rho h[t]`.
        """
        chosen = np.eye(law.size)[list(law.volatility.positions)]
        persistence = law.volatility.persistence
        changes = persistence[:, None, None] * self.cov * (chosen[:, None] + chosen[:, :, None])
        return jax.vmap(self.risk, (None, 0, 0), 1)(second, changes, persistence)


def _three_ways(tensor: Float[Array, "rows z z z"]) -> Array:
    """Sum over the three places of the first direction. The other two are symmetric."""
    return tensor + tensor.transpose(0, 2, 1, 3) + tensor.transpose(0, 2, 3, 1)
