"""The simulated design of Section 6.1 of the 2022 paper."""

import numpy as np

MEANS = np.array([[0, 0, 0, 0], [2, 6, 0, 0], [6, 0, 0, 0]], float)
VARIANCES = np.array([[2, 2, 100, 100], [3, 1, 100, 100], [1, 2, 100, 100]], float)


def three_groups(n: int, p: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Groups in the ratio 5 : 2 : 2 that differ in two columns; the others are loud noise."""
    labels = np.repeat([0, 1, 2], np.array([5, 2, 2]) * n // 9)
    noise = np.random.default_rng(seed).normal(size=(len(labels), p))
    return MEANS[labels, :p] + noise * np.sqrt(VARIANCES[labels, :p]), labels
