"""The inversion filter, which solves the data for the shocks, and integrates over what is left.

Start at `filter.py`. With draws, the estimator goes through these files in order. `system.py`
writes the model in standardised disturbances, and `density.py` gives their density, with any
volatility integrated out. `mode.py` finds the most likely path by the steps of `newton.py`, and
`draws.py` samples around it. `histories.py` turns the draws into filtered and smoothed moments, and
`branches.py` looks for other shocks that give the same data.
"""
