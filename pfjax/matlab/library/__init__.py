"""The built-in functions that only compute a value from their arguments.

`operators.py` has the operators and the linear algebra, `arrays.py` the functions of numbers, and
`containers.py` those of text, cells and structures.
"""
