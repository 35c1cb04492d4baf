"""The filters of models that are linear and Gaussian given their volatilities.

They draw only the process `h` behind the volatilities, and run a Kalman filter for each draw. Start
with `forms.py`, which defines `h`, and then `nais.py` or `rao_blackwellised.py`.

    kalman.py                 p(y | h) for many draws at once
    density.py, fitting.py    the importance density of h, and its fit to the data
    importance.py, kernel.py  the importance weights of whole paths, and the particles
    filtering.py, smoothing.py, predictive.py, memory.py   what the verbs compute from them
"""
