"""The drawings. Each is a function that takes a result and a `PanelGrid`, and draws on the grid.

Start with `panels.py`, which has the grid, and `marks.py`, which has the lines, bands and
histograms that the drawings share. `histories.py` is a typical file of drawings.
"""
