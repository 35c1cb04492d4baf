"""Li and Koopman's unobserved-components models of inflation with stochastic volatility.

Start at `models.py`. The matrices are in `equations.py`, and the checks of data in `data.py`.
"""
