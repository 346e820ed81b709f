"""Stochastic-local volatility: a smooth local volatility, and the leverage that reproduces it."""
