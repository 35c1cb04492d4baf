"""One file for each of Dynare's blocks and commands that shapes a model or its estimation.

`modfile/reader.py` calls them. Start at `shocks.py` for a short one, or `model.py` for the
equations.
"""
