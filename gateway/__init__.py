"""The `apex` command, and the launcher that runs all three services on one machine."""
