"""How computations are run: random keys, work spread over cores and hosts, and progress reports.

Nothing here knows of models or filters. Start with `spread` in `devices.py`, through which the
samplers and the optimisers evaluate a likelihood at many points.
"""
