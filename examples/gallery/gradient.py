"""Gradient ascent through a fit finds the direction in which the rows form two clusters."""

import runpy
from pathlib import Path

from matplotlib import pyplot

run = runpy.run_path(str(Path(__file__).parent.parent / "learn_projection.py"))

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3), layout="constrained", sharey=True)
for ax, step in zip(axes, (0, 3, 60)):
    values = run["X"] @ run["path"][step]
    ax.hist(values / values.std(), 30, color="#0072B2")
    ax.set(title=f"after {step} steps", xlabel="the rows along the direction")
axes[0].set_ylabel("rows")
figure.savefig("gradient.png", dpi=90)
