"""Covariance families: for each, its M-step, parameter count and feasibility."""
