"""Works out what the MATLAB lines of a .mod file do to the model, without running them.

Start at `effects.py`. `control_flow.py` follows conditions and loops, and `text.py` splits lines.
"""
