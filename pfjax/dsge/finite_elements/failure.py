"""Where on the mesh a solution failed, in words. It runs on the host."""

import numpy as np

from pfjax.dsge.finite_elements.galerkin import UNDEFINED
from pfjax.dsge.finite_elements.space import ElementSpace

_REMEDY = (
    "Keep the mesh out of that region with FiniteElements(width=...) or bounds={...}, or give it "
    "more elements. The model may also have no equilibrium there."
)


def explain_failure(space: ElementSpace) -> str:
    """Describe the region that could be solved, and the node at which the next stage failed."""
    reduction, reached = space.rules.reduction, float(space.reached)
    labels = [axis.label for axis in reduction.axes]

    def region(share: float) -> str:
        edges = zip(labels, space.edges(share), strict=True)
        return ", ".join(f"{label} from {at[0]:.4g} to {at[-1]:.4g}" for label, at in edges)

    opening = f"The finite elements do not converge on the region with {region(1.0)}."
    if reached == 0:
        return (
            f"{opening} They fail even on a small part of it around the steady state. Check that "
            "the equations are smooth there and do not overflow, or try a smaller width=."
        )
    last_errors = np.abs(np.asarray(space.last_errors))
    edges = space.edges(reached)
    _, node = np.unravel_index(np.argmax(last_errors), last_errors.shape)
    places = np.unravel_index(node, [len(axis) for axis in edges])
    point = ", ".join(f"{n} = {at[i]:.4g}" for n, at, i in zip(labels, edges, places, strict=True))
    undefined = last_errors.max() > UNDEFINED**0.5
    fault = "the equations have no value" if undefined else "Newton's method stalls"
    return (
        f"{opening} With the mesh and the shocks shrunk to {reached:.0%} they do "
        f"({region(reached)}), and past that {fault} near {point}. {_REMEDY}"
    )
