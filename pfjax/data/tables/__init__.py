"""Turns a grid of cells into a dated table, whatever the file's format was.

Start at `cells.py`, which classifies each cell. `layout.py` then finds the header and the rows of
data, with `date_columns.py` to locate the dates. `frames.py` builds the DataFrame, with
`numbers.py` for its values, and `dates.py` and `periods.py` for its index.
"""
