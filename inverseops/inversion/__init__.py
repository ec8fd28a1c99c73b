"""Internal: the public solver functions. Each states the problem, then mu, then the method."""
