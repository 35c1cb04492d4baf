"""Equations as expression graphs, with their derivatives and their compiled evaluation.

Start at `system.py`. A model file, or `tracing.py` for a Python function, gives the trees of
`expressions.py`. `System` reads those into one `Graph` (`graph.py`) and differentiates it, and a
`Program` (`program.py`) evaluates the derivatives at the steady state. `formulas.py` evaluates
nodes away from it, for global solutions and Euler errors.
"""
