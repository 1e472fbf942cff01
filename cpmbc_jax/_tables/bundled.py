"""The data sets that come with the package. `data/README.md` gives their credits."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

BUNDLED = ("iris", "faithful", "crabs", "olive")


def bundled_path(name: str) -> Path:
    if name not in BUNDLED:
        raise ValueError(f"unknown data set {name!r}; choose from {', '.join(BUNDLED)}")
    return Path(__file__).parent.parent / "data" / f"{name}.csv"


def dataset(name: str) -> "tuple[pd.DataFrame, pd.Series | None]":
    """Load a data set that comes with the package.

    Args:
        name: "iris", "faithful", "crabs" or "olive".

    Returns:
        A data frame of the measurements, and a series of the known groups, which is None for
        faithful.

    Raises:
        ValueError: If there is no data set of that name.
    """
    import pandas as pd

    frame = pd.read_csv(bundled_path(name))
    groups = None if name == "faithful" else frame.pop(frame.columns[-1])
    return frame.astype(float), groups
