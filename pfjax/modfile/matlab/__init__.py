"""Works out what a project's MATLAB code does to the model. `pfjax.matlab` computes its values.

Start at `effects.py`, for the MATLAB lines of a .mod file. `text.py` splits them, `control_flow.py`
follows their conditions and loops, and `session.py` shows them the model as Dynare's `M_`, `oo_`
and `options_`. `steady_file.py` turns a `_steadystate.m` file into a closed form.
"""
