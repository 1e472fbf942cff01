"""The leading principal components of a table, in NumPy, without a matrix for its longer side."""

import numpy as np

# Up to this length of the shorter side, its whole matrix of products is decomposed.
_LONGEST_DIRECT = 1500


def principal_axes(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of rows′ rows, and their eigenvectors as the rows of an array.

    There are fewer than `count` if the rank is lower. The largest entry of each is positive.
    """
    n, p = rows.shape
    if min(n, p) > max(_LONGEST_DIRECT, 4 * count):
        from scipy.sparse.linalg import svds

        _, lengths, axes = svds(rows, count, tol=1e-8, v0=np.cos(np.arange(min(n, p))))
        values = lengths**2
    else:
        values, vectors = np.linalg.eigh(rows.T @ rows if p <= n else rows @ rows.T)
        values, axes = values[-count:], vectors.T[-count:]
        axes = axes if p <= n else axes @ rows
    order = np.argsort(-values)
    order = order[values[order] > 1e-14 * max(n, p) ** 0.5 * values.max()]
    # This also normalizes them, and restores what rounding took from the last ones.
    axes = np.linalg.qr(axes[order].T).Q.T
    largest = np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)
    return values[order], axes * np.sign(largest)
