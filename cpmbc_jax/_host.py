"""The module paths that pickles of the first release name. Only `pickle` imports this.

Those pickles hold a model's fields as they then were, which are turned into a version 1 record.
"""

import sys
import types
from typing import Any

from ._results import discriminant, influence, ranking, selection
from ._results.loading import from_record
from ._results.saved import FORMAT, spell, upgraded
from ._tasks import covariance_classes, estimators, simulation, tuning
from ._warnings import FitWarning

__path__: list[str] = []  # lets the modules below be imported as parts of this one


class _Pair(tuple):
    def __new__(cls, *parts: Any) -> Any:
        return parts


class _Model:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        (weights, means, (values, rotations)), (centre, scale) = fields["_density"]
        record = fields | {"format": FORMAT, "version": 1, "centre": centre, "scale": scale}
        record |= {
            "weights": weights,
            "means": means,
            "eigenvalues": values,
            "rotations": rotations,
        }
        if "_labels" in fields:
            record |= {"kind": "fit", "labels": fields["_labels"]}
            record["trim_threshold"] = spell(fields["trim_threshold"])
        else:
            compared = [{n: spell(v) for n, v in row.items()} for row in fields["_compared"]]
            record |= {"kind": "discriminant", "compared": compared}
        model = from_record(upgraded(record, "the pickle"))
        self.__dict__.update(vars(model))
        self.__class__ = type(model)  # type: ignore[assignment]


def _having(module: types.ModuleType, *names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names}


_OLD_PATHS: dict[str, dict[str, Any]] = {
    "_host.covariance_classes": _having(covariance_classes, "CovarianceClasses"),
    "_host.diagnostics": {"FitWarning": FitWarning},
    "_host.discriminant": _having(discriminant, "CrossValidation", "LeaveOneOut")
    | {"Discriminant": _Model},
    "_host.estimators": _having(estimators, "ConstrainedDiscriminant", "ConstrainedMixture"),
    "_host.influence": _having(influence, "Sensitivity"),
    "_host.ranking": _having(ranking, "RankedSolution"),
    "_host.result": {"Fit": _Model},
    "_host.scoring": {"Density": _Pair},
    "_host.selection": _having(selection, "Selection"),
    "_host.simulation": _having(simulation, "Simulation"),
    "_host.tuning": _having(tuning, "Tuning"),
    "_search.dataset": {"Units": _Pair},
}
for _path, _classes in _OLD_PATHS.items():
    _module = sys.modules[f"{__package__}.{_path}"] = types.ModuleType(f"{__package__}.{_path}")
    vars(_module).update(_classes)
