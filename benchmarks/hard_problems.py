"""Problems with many optima, on which `optima.py` judges the search."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cpmbc_jax as cp


class Simulated(NamedTuple):
    """Groups of unequal sizes and shapes, whose nearest means are `gap` deviations apart."""

    n: int
    p: int
    k: int
    gap: float
    rotation: str

    def draw(self, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their groups."""
        (n, p, k, gap, rotation), rng = self, np.random.default_rng(seed)
        means, side = np.zeros((1, p)), gap
        while len(means) < k:
            new, side = side * rng.uniform(-1, 1, p), 1.002 * side
            if np.linalg.norm(means - new, axis=1).min() > gap:
                means = np.vstack([means, new])
        axes = np.linalg.qr(rng.normal(size=(k if rotation == "V" else 1, p, p)))[0]
        roots = (np.eye(p) if rotation == "I" else axes) * rng.uniform(0.4, 1.4, (k, 1, p))
        labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, 6)))
        noise = np.einsum("nab,nb->na", roots[labels], rng.normal(size=(n, p)))
        return means[labels] + noise, labels


class Problem(NamedTuple):
    source: str | Simulated  # or the name of a CSV file whose last column is a label
    k: int
    model: Any
    standardized: bool = True
    set_aside: bool = False  # not run while the search was being designed

    @property
    def name(self) -> str:
        table = self.source if isinstance(self.source, str) else "simulated"
        return f"{table}-{self.k}-{self.model.rotation}"

    def rows(self, folder: Path) -> np.ndarray:
        if isinstance(self.source, Simulated):
            return self.source.draw()[0]
        X = pd.read_csv(folder / f"{self.source}.csv").iloc[:, :-1].to_numpy(float)
        return (X - X.mean(0)) / X.std(0, ddof=1) if self.standardized else X


PROBLEMS = [
    Problem("olive", 8, cp.Parsimonious(2**20, 2**20, 128, "V"), standardized=False),
    Problem("vowels_deterding", 11, cp.EigenRatio(32)),
    Problem("forest_types", 8, cp.Parsimonious(128, 1024, 8, "V")),
    Problem("wine13", 4, cp.Parsimonious(128, 128, 128, "E")),
    Problem("seeds", 7, cp.EigenRatio(1024)),
    Problem("vertebral", 7, cp.EigenRatio(256)),
    Problem("wholesale", 12, cp.Parsimonious(128, 128, 128, "I")),
    Problem(Simulated(600, 4, 20, 3, "V"), 20, cp.EigenRatio(32)),
    Problem(Simulated(600, 3, 30, 3, "E"), 30, cp.Parsimonious(16, 16, 16, "E")),
    Problem(Simulated(1000, 2, 100, 4, "I"), 100, cp.Parsimonious(16, 16, 16, "I")),
    Problem("pear_buds", 10, cp.Parsimonious(128, 128, 128, "V"), set_aside=True),
    Problem("ais", 6, cp.EigenRatio(256), set_aside=True),
    Problem("llobregat_water", 9, cp.Parsimonious(128, 128, 128, "I"), set_aside=True),
    Problem("wifi_rooms", 9, cp.Parsimonious(16, 16, 16, "E"), set_aside=True),
    Problem(Simulated(800, 3, 40, 3.5, "V"), 40, cp.EigenRatio(32), set_aside=True),
]
