"""Solutions by perturbation around the steady state, of order 1 to 3.

Start at `solver.py`. It takes the linear rule from `first_order.py` and the further derivatives
from `higher_order.py`. `pruning.py` arranges those as the polynomials of `polynomial.py`, which
make the state space of `space.py`.
"""
