"""Public data sets, each inverted by short scripts. See docs/field-data.md."""
