"""The fit, its diagnostics and the risk to its quotes."""
