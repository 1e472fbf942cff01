"""The time of the same EM iterations here and in scikit-learn, measured on this machine."""

import timeit
import warnings
from collections.abc import Callable

from matplotlib import pyplot
from sklearn.mixture import GaussianMixture

import cpmbc_jax as cp

warnings.simplefilter("ignore")  # twenty iterations are not meant to converge


def seconds(call: Callable[[], object]) -> float:
    """The best of three, which leaves out compiling."""
    return min(timeit.repeat(call, number=1, repeat=3))


def rates(name: str, k: int) -> tuple[float, float]:
    X = cp.dataset(name)[0]
    X, limits = ((X - X.mean()) / X.std()).to_numpy(), {"max_iter": 20, "tol": 0}
    options = {"search": "exhaustive", "dtype": "float64", "n_starts": 1000, **limits}
    peer = GaussianMixture(k, n_init=25, init_params="random_from_data", **limits)
    ours = seconds(lambda: cp.fit(X, k, cp.EigenRatio(128), **options))
    return 1000 / ours, 25 / seconds(lambda: peer.fit(X))


figure, axes = pyplot.subplots(2, figsize=(8, 3.6), layout="constrained")
for ax, (name, k) in zip(axes, (("iris", 3), ("olive", 7))):
    bars = ax.barh(["cpmbc_jax", "scikit-learn"], rates(name, k), color=["#0072B2", "#999999"])
    ax.bar_label(bars, fmt="%.0f", padding=3)
    ax.set_title(f"{name}, k = {k}", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
ax.set_xlabel("starts in a second, with 20 iterations each (higher is better)")
figure.savefig("speed.png", dpi=90)
