"""The parts that several verbs use.

Start with `histories.py`, which runs the smoother at each parameter point, and `series.py`, which
evaluates a result's columns along the smoothed or simulated paths. `bands.py` has the result that
most verbs return, and `arguments.py` checks what users pass.
"""
