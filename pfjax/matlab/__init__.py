"""Reads a subset of MATLAB, and works out its values. No code is ever handed to an interpreter.

It serves `_steadystate.m` files, the MATLAB lines of a .mod file, and .m data files. Start at
`evaluator.py`, which goes through the statements. The other files are, from the bottom up:

    errors.py       the error that names a file and a line, and the limits on size and work
    tokens.py       splits a text into words
    parser.py       builds its syntax trees
    arithmetic.py   the functions of plain numbers
    terms.py        numbers that are formulas in the parameters
    values.py       matrices, text, cells and structures, and how they are indexed and joined
    library/        the built-in functions that only compute a value
    saved.py        the variables of a .mat file
    state.py        the variables, and how two branches' variables are merged
    roots.py        `fsolve`, `fzero` and `csolve`
    commands.py     the built-in functions that look at or change the variables
    expressions.py  works out an expression or an assignment
"""
