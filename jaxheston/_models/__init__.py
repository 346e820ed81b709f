"""The models, one to a file, and the interface that the rest of the library asks."""
