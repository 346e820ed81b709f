"""The same solve with an axis for each of several spots."""
