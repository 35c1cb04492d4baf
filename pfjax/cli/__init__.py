"""The `pfjax` command. Each subcommand parses its flags, calls the library and prints.

Start at `main.py`, which lists the subcommands, and then read one in `commands/`.
"""
