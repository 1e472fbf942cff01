"""Record what a release offers, for the tests beside this file to hold later code to.

With the release installed, run `python tests/released/record.py tests/released/COMMIT`.
"""

import argparse
import contextlib
import inspect
import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np

import cpmbc_jax as cp
from cpmbc_jax._cli.arguments import build_parser
from cpmbc_jax._cli.main import main

X, SPECIES = cp.dataset("iris")
RATIO = cp.EigenRatio(128)
COMMANDS = {
    "fit": "fit iris -k 3 --c 128 --starts 16 --label Species --standard-errors --out {0}",
    "fit grouped": "fit iris -k 3 --model 2-CPC --starts 16",
    "select": "select iris -k 2 --family eigenratio --starts 16 --label Species",
    "classify": "classify iris --label Species --c 128 --loo --cv 2",
    "predict": "predict {0} iris",
    "fit by": "fit iris -k 1 --c 128 --starts 16 --by Species",
    "cluster": "cluster iris -k 2 --starts 16 --label Species",
}


def results():
    """One of each kind of object that a call returns."""
    fit = cp.fit(X, 3, RATIO, n_starts=16)
    rule = cp.discriminant(X, SPECIES, [RATIO, cp.GroupedCPC(2)], priors=[1, 2, 3])
    selection = cp.select(X, [2, 3], family="eigenratio", c_max=4, n_starts=16)
    matrices = [np.cov(rows.T) for _, rows in X.groupby(SPECIES)]
    auto = cp.ConstrainedMixture([2, 3], family="eigenratio", n_starts=16)
    gappy = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
    options = {"missing": "marginalize", "noise": True, "fixed": {"weights": "equal"}}
    return {
        "fit": fit,
        "trimmed fit": cp.fit(X, 3, "VVE", n_starts=16, trim=0.1, standardize=True),
        "rule": rule,
        "selection": selection,
        "mixture estimator": cp.ConstrainedMixture(3, model=RATIO, n_starts=16).fit(X),
        "selecting estimator": auto.fit(X),
        "discriminant estimator": cp.ConstrainedDiscriminant(RATIO).fit(X, SPECIES),
        "ranked": selection.ranked()[0],
        "optimum": fit.optima[0],
        "mixture": fit.mixture,
        "errors": fit.standard_errors(),
        "leave one out": rule.leave_one_out(),
        "cross validation": rule.cross_validate(2),
        "classes": cp.classify_covariances(matrices, [50] * 3, cp.GroupedCPC(2)),
        "simulation": cp.simulate(5, 3, 4),
        "tuning": (tuned := cp.tune(X, 3, cp.EigenRatio(8), n_steps=1, n_starts=16))._replace(
            trace=tuned.trace.to_dict("list")  # pandas does not promise to read its own pickles
        ),
        "info": (info := cp.solve(X.to_numpy(), fit.mixture, RATIO)[1])._make(map(np.array, info)),
        "models": (RATIO, cp.Parsimonious(1, 2, 3), cp.GroupedCPC(2), cp.GroupedProportional(2)),
        "warning": cp.FitWarning("text"),
        "fit with options": cp.fit(gappy, 3, RATIO, init=SPECIES, resolution=0.1, **options),
        "marginal": fit.marginal(list(X.columns)),
        "merged": fit.merged(2),
        "agreement": (agreement := fit.compare(SPECIES))._make([agreement[0], None]),
        "intervals": fit.bootstrap(n_replicates=19),
        "bootstrap test": cp.bootstrap_test(X, 2, RATIO, n_replicates=3),
        "status": cp.Status.COLLAPSED,
        "fit with tails and powers": cp.fit(X, 3, RATIO, init=SPECIES, df="auto", transform="auto"),
        "rule with tails and powers": cp.discriminant(X, SPECIES, RATIO, df=4, transform="log"),
        "clustering": cp.cluster(X, 2, n_starts=16),
    }


def parameters(function):
    """Each parameter's name and kind, and whether a call must give it."""
    return [
        [p.name, p.kind.name, p.default is p.empty and "VAR" not in p.kind.name]
        for p in inspect.signature(function).parameters.values()
    ]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def signatures():
    things = {name: getattr(cp, name) for name in cp.__all__}
    things |= {f"plots.{name}": getattr(cp.plots, name) for name in cp.plots.__all__}
    for name, kind in list(things.items()):
        if inspect.isclass(kind):
            members = {f"{name}.{member}": getattr(kind, member) for member in public(kind)}
            things |= {
                path: member
                for path, member in members.items()
                if str(getattr(member, "__module__", "")).startswith("cpmbc_jax")
            }
    # Results are made by the package alone, and these others have no signature of their own.
    opaque = ("Fit", "Discriminant", "FitWarning", "Status")
    return {
        name: parameters(thing) if callable(thing) and name not in opaque else None
        for name, thing in things.items()
    }


def flags():
    """For each command, every spelling of every argument, with its choices."""
    parser = build_parser()
    commands = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            spelling: {"choices": list(action.choices or ()), "required": action.required}
            for action in own._actions
            for spelling in action.option_strings or [action.dest]
        }
        for command, own in ({"": parser} | commands.choices).items()
    }


def _paths(value, prefix=""):
    if isinstance(value, dict):
        return {
            path
            for key, inner in value.items()
            for path in (prefix + key, *_paths(inner, f"{prefix}{key}."))
        }
    return _paths(value[0], prefix) if isinstance(value, list) and value else set()


def json_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, command in COMMANDS.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([word.format(folder) for word in command.split()] + ["--json"]) == 0
            found[name] = sorted(_paths(json.loads(printed.getvalue())))
    return found


def answers(thing):
    """What a model says of the rows, in plain values."""
    model = getattr(thing, "best", thing)
    return {"labels": model.predict(X).tolist(), "chances": model.predict_proba(X)[::10].tolist()}


def write(folder):
    found = results()
    models = {n: one for n, one in found.items() if hasattr(getattr(one, "best", one), "predict")}
    surface = {
        "signatures": signatures(),
        "attributes": {name: public(thing) for name, thing in found.items()},
        "fields": {name: one._fields for name, one in found.items() if hasattr(one, "_fields")},
        "flags": flags(),
        "json": json_keys(),
        "answers": {name: answers(one) for name, one in models.items()},
        "summaries": {n: one.summary() for n, one in found.items() if hasattr(one, "summary")},
    }
    lines = (
        f'"{part}": {{\n' + ",\n".join(f'"{n}": {json.dumps(v)}' for n, v in entries.items()) + "}"
        for part, entries in surface.items()
    )
    folder.mkdir(exist_ok=True)
    (folder / "surface.json").write_text("{" + ",\n".join(lines) + "}\n")
    (folder / "results.pickle").write_bytes(pickle.dumps(found))
    joblib.dump(found["mixture estimator"], folder / "estimator.joblib")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=cp.FitWarning):
        write(Path(sys.argv[1]))
