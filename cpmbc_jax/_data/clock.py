"""The time that a call has left."""

import math
import time

# The search leaves the rest of the limit to the finish.
_SEARCH_SHARE = 0.8
_LEAST_GRACE = 1.0


class Clock:
    """It starts when it is made. Ask it only where a yes would cut the work short."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self._start = math.inf if limit is None else limit, time.monotonic()
        self.was_cut = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def ends_search(self) -> bool:
        self.was_cut |= self.elapsed > _SEARCH_SHARE * self.limit
        return self.was_cut

    def ends_finish(self, begun: float) -> bool:
        """A finish that had begun late, perhaps by compiling, still gets a little time."""
        over = self.elapsed > max(self.limit, begun + max(self.limit / 5, _LEAST_GRACE))
        self.was_cut |= over
        return over
