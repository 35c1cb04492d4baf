"""State spaces, and the models that make one from named parameters.

Start at `space.py`: a `StateSpace` is a model at one parameter point, and it is all that a filter
sees. `model.py` maps named parameters to one, `shocks.py` has the laws of its shocks, and
`status.py` says why a point may have none. `paths.py` simulates it. `volatility_space.py` is the
special case that is linear given its log-variances, and `custom/` has the model classes that users
fill in from Python. `names.py` checks the names that users give to any model.
"""
