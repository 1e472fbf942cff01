"""The BIC against k and the car-bike plot, for the olive oils of the 2018 paper."""

from matplotlib import pyplot

import cpmbc_jax as cp

X, _ = cp.dataset("olive")
selection = cp.select((X - X.mean()) / X.std(), 9, family="eigenratio", c_max=128, n_starts=250)

figure, (above, below) = pyplot.subplots(2, figsize=(8, 8), layout="constrained")
cp.plots.criterion(selection, ax=above)
cp.plots.car_bike(selection, ax=below)
figure.savefig("criteria.png", dpi=90)
