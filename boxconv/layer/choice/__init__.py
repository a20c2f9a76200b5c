"""`backend="auto"` and its cost model."""
