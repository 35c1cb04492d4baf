"""Global solutions by finite elements.

Start at `solver.py`. When a model is loaded, `reduction.py` finds the few functions that must be
approximated, and `mesh.py` chooses their elements. At each parameter point, `expansion.py` gives a
second-order start, and `newton.py` solves the equations of `galerkin.py` for the values at the
nodes. `rules.py` evaluates the result, for the state space of `space.py`.
"""
