"""Reads an owner's dataset file (TOML) into the request that publishes the dataset."""
