"""Figures. Each function draws on `ax` if it is given one, and returns the matplotlib figure."""

from ._column import density
from ._profiles import profiles
from ._rows import clusters, uncertainty
from ._search import car_bike, criterion, optima, trim_curves

__all__ = [
    "car_bike",
    "clusters",
    "criterion",
    "density",
    "optima",
    "profiles",
    "trim_curves",
    "uncertainty",
]
