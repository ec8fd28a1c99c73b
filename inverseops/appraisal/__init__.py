"""Resolution, error bars and the null space: which parts of a model to believe."""
