"""The model classes that users fill in from Python.

Start at `linear.py`, with `LinearModel`. `volatility.py` builds `VolatilityModel` on it,
`nonlinear.py` has `NonlinearModel`, and `declarations.py` describes and fingerprints them.
"""
