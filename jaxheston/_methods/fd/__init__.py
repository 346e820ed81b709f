"""Finite differences: one grid, one operator and one time loop under several methods."""
