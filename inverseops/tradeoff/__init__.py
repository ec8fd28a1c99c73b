"""Internal: rules for mu, over one interface to a family of solutions."""
