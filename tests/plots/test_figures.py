import pandas as pd
from matplotlib import pyplot
from oracles import blobs, quietly

import cpmbc_jax as cp
from cpmbc_jax.plots._style import distinct

X, TRUTH = blobs()


def test_the_figures_are_labelled():
    frame = pd.DataFrame(X, columns=["$x_$", "=1+1", "[red]", r"$\frac$"])
    selection = quietly(cp.select, frame, 3, c_max=4, c_shw_max=4, n_starts=16)
    best, (own, ax) = selection.best, pyplot.subplots()
    assert cp.plots.clusters(best, frame, ax=ax) is own
    assert "direction 1" in ax.get_xlabel()
    figures = [cp.plots.criterion(selection), cp.plots.car_bike(selection), cp.plots.optima(best)]
    for figure in (own, *figures, cp.plots.uncertainty(best, frame)):
        figure.canvas.draw()
        assert all([figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()])
    pairs = cp.plots.clusters(best, frame)
    pairs.canvas.draw()
    assert pairs.axes[6].get_xlabel() == r"\$x_\$"


def test_long_names_stay_apart():
    ends = [f"Concentration of dissolved oxygen, {at}" for at in ("surface", "bottom")]
    middles = [f"Concentration of dissolved {gas} at the surface, mg/l" for gas in ("O2", "N2")]
    assert len({*distinct(ends)}) == len({*distinct(middles)}) == 2
    assert max(map(len, distinct(ends))) == 32
