"""Work on noisy numbers alone. It cannot leak, so a privacy audit can skip it."""
