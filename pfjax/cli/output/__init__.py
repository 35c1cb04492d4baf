"""What the command prints. All text goes through `terminal.py`."""
