"""The `apex` command, with its shell, its web console and the launcher for the three services.

`cli` is the entry point, and `commands` has the subcommands. The gateway is a client of the
analyzer, and makes no privacy decision itself.
"""
