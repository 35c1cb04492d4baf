"""The verbs that analyse a model, each in the file of its name.

    about a model        simulate, irf, moments, predictive, euler_errors, identify
    about its data too   filter, smooth, decompose, counterfactual, instantaneous_sd, diagnose,
                         components, monte_carlo_error, check_weights
    about the future     forecasting/

Start with `simulate.py`, the shortest verb about a model, and then `decompose.py`, a typical verb
about data. `common/` holds the parts that they share, and imports none of them.

In the shapes of arrays, `T` counts dates, `H` horizons, `N` draws, `n` states, `m` shocks, `k`
log-volatilities, `p` observables and `v` the series of a result.
"""
