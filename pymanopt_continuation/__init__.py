"""Numerical continuation for Riemannian optimization."""
