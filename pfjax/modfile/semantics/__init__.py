"""The meaning of names and expressions, which `blocks/` and `matlab/` both need.

Start at `names.py`, the table of declarations. `workspace.py` evaluates an expression to a number
at once, as in a calibration. `operators.py` keeps it symbolic, as in an equation, and `trees.py`
builds and rewrites the result.
"""
