"""Numerical building blocks. They import JAX and nothing else of the package."""
