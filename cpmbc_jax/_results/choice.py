"""What the summary of `cluster` says of its choice."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._text import counted, listed
from .agreement import adjusted_rand_index
from .fit import Fit, spaced_labels
from .report import Report
from .stability import UNSTABLE
from .summaries import describe_directions, describe_kind

# `cluster` takes the smallest k that has this share of the largest gain over one component.
SHARE_OF_GAIN = 0.85
_MARKS = {"few rows": "has a cluster of few rows", "ties": "has a cluster on tied values"}
# A rival is close within this much of the criterion, or this share of its range over all the fits.
_CLOSE, _CLOSE_SHARE = 10, 0.05
_SAME_GROUPS, _MOST_ROWS = 0.8, 4096


class Choice(NamedTuple):
    """The first fit was chosen."""

    fits: Sequence[Fit]
    values: np.ndarray  # of the criterion
    judged: np.ndarray  # the same as the rule saw them: discounted, and perhaps on a sample
    held_up: Sequence[str]
    name: str  # of the criterion

    def title(self) -> str:
        best, lowest = self.fits[0], self.fits[int(self.judged.argmin())]
        lines = [f"Chose {counted(best.k, 'group')}, with {_components(best)}."]
        if lowest.k > best.k:
            why = "the table at the end shows what they add"
            if self._gains()[0] <= 0 and best.k == 1:
                why = "they only share out one population"
            lines.append(f"{self.name} alone would take {lowest.k}; {why}.")
        if any(
            fit.k < best.k and gain >= SHARE_OF_GAIN for fit, gain in zip(self.fits, self._gains())
        ):
            lines.append("Fewer groups have most of the gain, but these lie well apart.")
        if (place := self.rival()) is not None:
            rival = self.fits[place]
            lines.append(
                f"A close rival has other groups: {rival.model.name} ({describe_kind(rival)}) with "
                f"k = {rival.k}, which is fits[{place}]."
            )
        return "\n".join(lines) + "\n"

    def rival(self) -> int | None:
        """The place of the nearest fit that is about as good with other groups, and hardly more."""
        if not np.isfinite(self.judged[0]):
            return None
        gaps, own = np.abs(self.judged - self.judged[0]), spaced_labels(self.fits[0], _MOST_ROWS)
        margin = max(_CLOSE, _CLOSE_SHARE * np.ptp(self.judged[np.isfinite(self.judged)]))
        for i in np.argsort(gaps, stable=True)[1 : np.sum(gaps <= margin)].tolist():
            is_near = self.fits[i].k <= max(self.fits[0].k + 1, 3)
            if (
                is_near
                and adjusted_rand_index(own, spaced_labels(self.fits[i], _MOST_ROWS)) < _SAME_GROUPS
            ):
                return i
        return None

    def alternatives(self) -> tuple[str, list[str], list[list[Any]]]:
        """The caption, header and rows for the best fit of each k, and each kind of the chosen."""
        fits, name, gains = self.fits, self.name, self._gains()
        order, rows = np.argsort(self.judged, stable=True).tolist(), []
        best = {fits[i].k: i for i in order[::-1]}
        shown = [i for i in order if i == best[fits[i].k] or fits[i].k == fits[0].k]
        for i in sorted(shown, key=lambda i: fits[i].k):
            notes = ["chosen"] * (i == 0) + [f"lowest {name}"] * (i == order[0])
            notes += [_MARKS[self.held_up[i]]] if self.held_up[i] else []
            kind, gain = describe_kind(fits[i]), f"{gains[i]:.0%}" if gains[i] > 0 else ""
            value = f"{self.judged[i]:.1f}"
            rows.append([fits[i].k, fits[i].model.name, kind, value, gain, "; ".join(notes)])
        caption = (
            f"The alternatives, with their shares of the lowest {name}'s gain over k = {min(best)}"
        )
        if not np.allclose(self.judged[shown], self.values[shown], 0, 0.05):
            caption += (
                f".\nThis {name} is the one that k was chosen by: without what few rows or tied "
                "values gain,\nand on a sample if the table is long"
            )
        return caption + ":", ["k", "model", "components", name, "gain", ""], rows

    def _gains(self) -> np.ndarray:
        finite, ks = np.isfinite(self.judged), np.array([fit.k for fit in self.fits])
        if not finite.any():
            return np.zeros(len(ks))
        first = self.judged[finite & (ks == ks[finite].min())].min()
        return (first - self.judged) / (first - self.judged.min() or math.inf)


def _components(fit: Fit) -> str:
    components = "Gaussian" if fit.df == math.inf else "heavy-tailed (Student t)"
    columns = "the columns as they are" if fit.powers is None else "power-transformed columns"
    if fit._subspace is not None:
        columns = describe_directions(fit) + ", power-transformed" * (fit.powers is not None)
    return f"{components} components on {columns}"


def with_stability(report: Report, stability: Sequence[float]) -> Report:
    """With a row for it after the sizes and the weights, and a word on the unstable groups."""
    if not stability:
        return report
    rows = list(report.rows)
    rows.insert(2, ["stability", *(f"{value:.2f}" for value in stability)])
    return report._replace(rows=rows, note=f"{unstable_groups(stability)}\n{report.note}".strip())


def unstable_groups(stability: Sequence[float]) -> str:
    unstable = [j for j, value in enumerate(stability) if round(value, 2) < UNSTABLE]
    if not unstable:
        return ""
    subject = f"Clusters {listed(unstable)} are" if unstable[1:] else f"Cluster {unstable[0]} is"
    return (
        f"{subject} unstable (below {UNSTABLE}): resampled rows give other groups there.\n"
        "Do not rely on an unstable cluster, or try fewer groups."
    )
