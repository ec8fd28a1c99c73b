"""Linear algebra on operators. It knows nothing of terms, rules for mu or results."""
