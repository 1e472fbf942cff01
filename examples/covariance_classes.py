"""The iris, crabs and olive tables of the 2024 paper. Our BIC has the opposite sign to its."""

import argparse

import pandas as pd

import cpmbc_jax as cp


def clustering(models: list[cp.CovarianceModel], n_starts: int) -> pd.DataFrame:
    X, species = cp.dataset("iris")
    rows = {}
    for fit in cp.sweep(X, 3, models, n_starts=n_starts):
        misplaced = len(X) - pd.crosstab(fit.labels, species).max(axis=1).sum()
        rows[fit.model.name] = [fit.log_likelihood, fit.n_parameters, fit.bic, misplaced]
    return pd.DataFrame(rows, ["log-likelihood", "parameters", "BIC", "misplaced"]).T


def classification(name: str, models: list[cp.CovarianceModel], repetitions: int) -> pd.DataFrame:
    X, groups = cp.dataset(name)
    rows = {}
    for model in models:
        rule = cp.discriminant(X, groups, model)
        counts = [len(X) * error for error in (rule.training_error, rule.leave_one_out().error)]
        errors = [rule.cross_validate(repetitions, share).error for share in (0.8, 0.95)]
        rows[model.name] = [rule.log_likelihood, rule.n_parameters, rule.bic, *counts, *errors]
    names = ["log-likelihood", "parameters", "BIC", "misplaced", "LOO", "CV 0.8", "CV 0.95"]
    return pd.DataFrame(rows, names).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one model for iris and one for crabs")
    quick = parser.parse_args().quick
    named, cpc, prop = cp.Parsimonious.named, cp.GroupedCPC, cp.GroupedProportional
    if quick:
        tables = {
            "iris": clustering([cpc(2)], 64),
            "crabs": classification("crabs", [named("EEV")], 10),
        }
    else:
        olive = [named("VVE"), cpc(2, 1e4, 1e4), cpc(3, 1e4, 1e4), prop(3, 1e4, 1e4)]
        tables = {
            "iris": clustering([named("VEV", 1e6), cpc(2), prop(2)], 1000),
            "crabs": classification(
                "crabs", [named("EEV"), cpc(2, 1e5, 1e5), prop(2, 1e5, 1e5)], 300
            ),
            "olive": classification("olive", olive, 300),
        }
    for name, table in tables.items():
        print(f"{name}\n{table.round(4).to_string()}\n")


if __name__ == "__main__":
    main()
