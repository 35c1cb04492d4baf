"""JAX's default device beside the CPU: whether they agree, and which is faster.

Start at `__main__.py`. The work is in `checks.py` and `races.py`, and `worker.py` runs one piece.
"""
