"""Forward models that are only locally linear."""

__all__: list[str] = []
