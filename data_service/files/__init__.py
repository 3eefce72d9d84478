"""Owners' files, as they were saved, copied into typed tables."""

from data_service.files.loading import FORMAT_VERSION, load

__all__ = ["FORMAT_VERSION", "load"]
