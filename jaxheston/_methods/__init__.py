"""Pricing methods: finite differences, Fourier inversion and Monte Carlo."""
