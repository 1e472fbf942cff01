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
    """The measurements of iris, faithful, crabs or olive, and the known groups if it has any."""
    import pandas as pd

    frame = pd.read_csv(bundled_path(name))
    groups = None if name == "faithful" else frame.pop(frame.columns[-1])
    return frame.astype(float), groups
