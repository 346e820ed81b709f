"""The contracts, one to a file, and the interface that the methods read."""
