"""One reader for each format of data file.

Start at `text.py`. It and `workbooks.py` return a `Grid` of cells. `mat.py` and `matlab_script.py`
return named arrays, which `mat.variables_table` puts side by side.
"""
