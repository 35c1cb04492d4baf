"""Matrix routines that know no model.

Start at `covariance.py`, for covariances that may be singular, and `sylvester.py`, for the matrix
equations of stationary laws and perturbations. `batched.py` does small products and solves for many
particles at once, and `quadrature.py` integrates over normal shocks. Importing this folder applies
the workaround of `lapack.py`.
"""

from pfjax.linalg.lapack import prevent_deadlock

prevent_deadlock()
