"""Constrained parsimonious model-based clustering in JAX.

Names are loaded on first use, so that importing the package is instant and changes no setting.
"""

import importlib
from typing import Any

from . import _forks, _source  # noqa: F401  # `_source` notes the files before any is loaded

__version__ = "0.3.0"
_forks.watch_forks()

_EXPORTS = {
    "_ecm.densities": ("log_density", "log_joint", "sample"),
    "_ecm.fixed_point": ("best_fixed_point", "fixed_point"),
    "_ecm.loop": ("Status",),
    "_ecm.solve": ("SolveInfo",),
    "_ecm.state": ("Mixture", "Statistics"),
    "_ecm.steps": ("constrain", "e_step", "ecm_step", "m_step"),
    "_models.base": ("CovarianceModel",),
    "_models.eigenratio": ("EigenRatio",),
    "_models.grouped": ("GroupedCPC", "GroupedProportional"),
    "_models.parsimonious": ("CLASSICAL_NAMES", "Parsimonious"),
    "_numerics.truncation": ("optimal_truncation",),
    "_results.discriminant": ("Discriminant",),
    "_results.distribution": ("Distribution",),
    "_results.fit": ("Fit",),
    "_results.loading": ("load",),
    "_results.selection": ("Selection",),
    "_search.multistart": ("multistart",),
    "_search.own_starts": ("random_starts", "solve"),
    "_search.solve_grid": ("solve_grid",),
    "_tables.bundled": ("dataset",),
    "_tasks.bootstrapping": ("bootstrap_test",),
    "_tasks.classifying": ("discriminant",),
    "_tasks.clustering": ("cluster",),
    "_tasks.covariance_classes": ("classify_covariances",),
    "_tasks.estimators": ("ConstrainedDiscriminant", "ConstrainedMixture"),
    "_tasks.fitting": ("fit", "sweep"),
    "_tasks.fitting_many": ("fit_many",),
    "_tasks.selecting": ("select",),
    "_tasks.simulation": ("overlap", "simulate"),
    "_tasks.trim_curves": ("trim_curves",),
    "_tasks.tuning": ("tune",),
    "_warnings": ("FitWarning",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "plots"]
