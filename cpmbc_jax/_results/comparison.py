"""Tables with one row for each model that was compared."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._models.base import CovarianceModel

if TYPE_CHECKING:
    import pandas as pd

_LEADING = ("k", "name", "rotation", "n_classes", "c", "c_det", "c_shw", "c_shb", "c_vol", "c_sh")


def describe_cell(k: int, model: CovarianceModel) -> dict[str, Any]:
    classes = {"n_classes": model.n_classes} if hasattr(model, "n_classes") else {}
    return {"k": k, "name": model.name, "rotation": model.rotation, **classes, **model.constants}


def frame_of(rows: Sequence[dict[str, Any]]) -> "pd.DataFrame":
    """A constant that a row's model lacks is NaN."""
    import pandas as pd

    frame = pd.DataFrame(list(rows))
    leading = [name for name in _LEADING if name in frame]
    return frame[leading + [name for name in frame if name not in leading]]
