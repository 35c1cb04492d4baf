"""From a model and its data to estimates.

Start at `likelihood.py`, which joins a model, a table and a filter into one function of the
parameters. `optimize/` maximises that function, `mcmc/` samples its posterior, and `comparison/`
compares the results across models. The other files here serve them all: `coordinates.py` chooses
the free parameters and removes their bounds, `curvature.py` measures local quadratics, and
`estimates.py` and `records.py` hold what every result keeps and saves.
"""
