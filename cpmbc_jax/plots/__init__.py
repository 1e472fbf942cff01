"""Figures. Each function draws on `ax` if it is given one, and returns the matplotlib figure."""

from ._rows import clusters, uncertainty
from ._search import car_bike, criterion, optima

__all__ = ["car_bike", "clusters", "criterion", "optima", "uncertainty"]
