"""The subcommands of `apex`. Each is a thin layer over a client."""
