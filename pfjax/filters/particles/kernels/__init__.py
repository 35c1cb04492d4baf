"""The bootstrap, auxiliary and tempered kernels, and the parts that the guided kernel shares.

Start with `base.py`, and then `bootstrap.py`. One move draws the shocks' scales (`scales.py`),
draws the shocks (`gaussian.py`), solves for the series that have no measurement error
(`exact_series.py`), and weights by the other series (`observations.py`).
"""
