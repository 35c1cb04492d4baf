"""Matrix routines that know no model."""

from pfjax.linalg.lapack import prevent_deadlock

prevent_deadlock()
