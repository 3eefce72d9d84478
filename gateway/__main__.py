"""Runs the `apex` command as `python -m gateway`, which is how child services are started."""

from gateway.cli import main

main()
