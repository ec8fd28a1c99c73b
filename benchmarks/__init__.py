"""Measurements against peers and limits. Run all with ``make bench``."""
