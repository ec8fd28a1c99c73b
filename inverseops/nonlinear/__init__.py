"""Forward models that are only locally linear."""
