"""The parts of the particle filters. Start with `loop.py`, the one loop that they all run.

A kernel says how particles move and are weighted: see `kernels/` and `guided/`. `base.py` builds
a `Filter` from a kernel. `draws.py` and `resampling.py` serve the loop, and `score.py`,
`moments.py` and `smoothing.py` get gradients, filtered moments and smoothed paths from it.
"""
