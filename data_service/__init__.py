"""The only service that sees rows. It runs plans and returns noisy answers. Private."""
