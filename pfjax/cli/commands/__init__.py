"""The subcommands, each named after its function. `estimate.py` shows the pattern."""
