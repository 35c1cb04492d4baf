"""The deterministic steady state, in closed form or by search.

Start at `base.py`. Without a closed form, `search.py` finds one steady state on the host when the
model is loaded, and `newton.py` continues it to other parameters in compiled code. Both solve the
equations of `static.py`. `roots.py` solves the few that a closed form leaves open.
"""
