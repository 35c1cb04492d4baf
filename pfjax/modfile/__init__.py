"""Reads Dynare's .mod files as models.

Start at `loading.py`, which runs these passes in order:

    macro/          expands the macros into one text, a `Source`
    syntax/         cuts that text into statements, and parses their parts
    reader.py       goes through the statements, with `blocks/` for Dynare's and `matlab/` for the
                    rest; both keep their names and values in `semantics/`
    translation.py  builds the model, with the values that `calibration.py` chooses

`recipe.py` stores what a saved run needs to build the model again.
"""
