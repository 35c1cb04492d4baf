"""The filters of models that are linear and Gaussian given their volatilities.

They draw only the process `h` behind the volatilities, and run a Kalman filter for each draw. Start
with `forms.py`, which defines `h`, and then `nais.py` or `rao_blackwellised.py`.

    kalman.py                 p(y | h) for many draws at once
    density.py                the importance density of h
    fitting.py, ascent.py     its fit to the data, in fixed steps and to convergence
    importance.py, kernel.py  the importance weights of whole paths, and the particles
    surrogate.py, hamiltonian.py   what a search climbs, and the moves that mix its paths
    filtering.py, smoothing.py, predictive.py, memory.py   what the verbs compute from them
"""
