"""Seven public data sets, each inverted by one short script. See docs/field-data.md."""
