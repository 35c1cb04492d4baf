"""Results and checkpoints on disk, as arrays, tables and JSON. This folder knows no result class.

Start at `format.py`, the file of a saved run, whose groups `netcdf.py` writes. `checkpoint.py`
keeps the state of an unfinished run, and `digest.py` lets either file recognise what made it.
`programs.py` keeps traced programs, so that the command starts sooner.
"""
