"""The equation on a mesh: stencils, their assembly and banded solves."""
