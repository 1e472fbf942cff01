"""Batched leave-one-out on olive, against refitting row by row (timed on every 20th row)."""

import numpy as np
from common import timed

import cpmbc_jax as cp


def compare(model: cp.CovarianceModel) -> None:
    X, y = (part.to_numpy() for part in cp.dataset("olive"))
    rule, rows = cp.discriminant(X, y, model), np.arange(0, len(X), 20)

    def refit(row: int) -> str:
        return cp.discriminant(np.delete(X, row, 0), np.delete(y, row), model).predict(X[[row]])[0]

    batched, result = timed(rule.leave_one_out)
    looped, predictions = timed(lambda: [refit(row) for row in rows])
    looped *= len(X) / len(rows)
    same = np.array_equal(predictions, result.predictions[rows])
    print(
        f"{model.name}: batched {batched:.2f} s, loop {looped:.0f} s, {looped / batched:.0f} times "
        f"as fast; same predictions: {same}",
        flush=True,
    )


if __name__ == "__main__":
    for model in (*map(cp.Parsimonious.named, ("VVV", "VVE")), cp.GroupedProportional(3, 1e4, 1e4)):
        compare(model)
