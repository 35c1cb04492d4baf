"""The groups of flags that subcommands share. `common.py` says how a flag is declared."""
