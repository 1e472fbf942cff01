"""The ranked solutions for olive in the 2018 paper, with their car-bike plot."""

import argparse

from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="olive_car_bike.png")
    parser.add_argument("--quick", action="store_true", help="fewer starts, and k = 6 and 7")
    arguments = parser.parse_args()
    X, areas = cp.dataset("olive")
    ks, n_starts = ([6, 7], 64) if arguments.quick else (12, 1000)
    selection = cp.select(
        (X - X.mean()) / X.std(), ks, family="eigenratio", c_max=128, n_starts=n_starts
    )
    print("order  k    c       BIC     ARI  best      stable    spurious")
    for entry in selection.ranked()[:8]:
        best, stable = (
            "{:g}-{:g}".format(*i["c"]) for i in (entry.best_interval, entry.stable_interval)
        )
        print(
            f"{entry.order:5} {entry.k:2} {entry.fit.model.c:4g} {entry.criterion:9.2f}  "
            f"{adjusted_rand_score(areas, entry.fit.labels):.4f}  "
            f"{best:9} {stable:9} {entry.spurious}"
        )
    cp.plots.car_bike(selection).savefig(arguments.figure, dpi=110)


if __name__ == "__main__":
    main()
