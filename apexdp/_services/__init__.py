"""Code that only the three services share. The client imports none of it. Not public."""
