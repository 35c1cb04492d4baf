"""Turns a model's text into statements and syntax trees, without giving them a meaning.

Start at `statements.py`, which finds where each statement ends. `parser.py` then parses one piece
at a time by the grammar in `dynare.lark`, since a file may also hold MATLAB that no grammar covers.
"""
