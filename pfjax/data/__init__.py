"""Reads users' files as dated tables, transforms them, and holds the bundled US series.

Start at `reading.py`. It has a reader in `formats/` turn a file into a grid of cells, and `tables/`
then finds the names, dates and numbers in that grid. `transform.py` takes logs, differences and
trends.
"""
