"""What several readers and writers of files share. Nothing here knows of tables or models.

`text.py` decodes bytes, `mat.py` reads MATLAB's binary files, and `atomic.py` writes a file in one
step. Each can be read alone.
"""
