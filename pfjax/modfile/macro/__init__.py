"""Dynare's macro language, which rewrites a file's text before it is parsed.

Start at `processor.py`, which carries out the directives. `expressions.py` evaluates their
expressions by the grammar in `macro.lark`, with the operators of `values.py`.
"""
