"""Small helpers that the client, the gateway and the services all use. Not public."""
