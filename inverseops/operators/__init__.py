"""Internal: the forward models, one to a file, each compiled kernel beside its operator."""
