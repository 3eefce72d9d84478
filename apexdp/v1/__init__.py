"""Generated stubs for the contracts in protos/. Regenerate them with `make protos`."""
