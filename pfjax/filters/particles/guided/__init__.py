"""The proposal of `Guided` and `ImportanceSampler`.

Start with `kernel.py`, which moves the particles. Before the filter runs, `look_ahead.py`
approximates the density of the later data in the state, and `volatility.py` in the volatilities.
"""
