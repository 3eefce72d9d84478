"""`apex shell`: queries at a prompt, or from a pipe."""
