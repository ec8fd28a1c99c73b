"""Internal: the algorithms, each a generator of iterates, and the driver that runs them."""
