"""Maximum likelihood and posterior modes, with their standard errors.

Start at `maximize.py`. It wraps the likelihood in an `Objective` (`objective.py`) and hands that to
an `Optimizer` (`base.py`), which is `lbfgs.py`, `annealing.py` or a user's own. `termination.py`
then checks the point where the search stopped, measures its curvature by `standard_errors.py`, and
writes the `Maximum` (`maximum.py`). `surrogate.py` is a faster search for importance samplers, and
`batches.py` does the same work on many data sets or points at once.
"""
