"""DSGE models: equilibrium conditions, their steady state and their solution.

Start at `model.py`. At each parameter point its `DSGE` finds the steady state (`steady_state/`),
and hands a `Problem` to a `Solver` (`solver.py`), which returns a state space. The solvers are in
`perturbation/` and `finite_elements/`, and they work on the expression graphs of `symbolic/`.
`solve.py` tabulates a solution, and `explanations.py` says why a point has none.
`restrictions.py` evaluates priors on its responses and moments.
"""
