"""Programs that use only the public client."""
