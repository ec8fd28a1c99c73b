"""Internal: the terms, the noise, and the problem that they state."""
