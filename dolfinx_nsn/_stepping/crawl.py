"""Telling a run that crawls from one that is merely long."""

from collections import deque
from statistics import median
from typing import Literal, NamedTuple

from dolfinx_nsn._stepping.error import Error

type Cause = Literal["solver", "rough", "fast"]

# For a cause that is plainly a fault, and for any other: the steps that must have passed without
# growing, and how many more like them the run must need.
_PLAIN, _ANY = (120, 1e4), (300, 1e5)
# Steps grow if the later half of some gains this much more time than the earlier half.
_GROWTH = 1.5
# The past is no guide if the guess misses by this share of the change. A resolved step has 0.1.
_ROUGH = 0.3
# The solver limits the steps if it fails this often in one.
_FAILING = 0.25


class _Record(NamedTuple):
    dt: float
    roughness: float
    failures: int


class Pace:
    """Remembers the last accepted steps."""

    def __init__(self) -> None:
        self._records = deque[_Record](maxlen=_ANY[0])

    def add(self, dt: float, error: Error, failures: int) -> None:
        """Note a step, and how many of its attempts were not solved."""
        self._records.append(_Record(dt, error.roughness, failures))

    def crawl(self, remaining: float) -> Cause | None:
        """What holds the steps short, if they are far too short for the time that remains."""
        if last := self._stalled(*_PLAIN, remaining):
            if sum(record.failures for record in last) > _FAILING * len(last):
                return "solver"
            if median(record.roughness for record in last) > _ROUGH:
                return "rough"
        return "fast" if remaining < float("inf") and self._stalled(*_ANY, remaining) else None

    def _stalled(self, count: int, needed: float, remaining: float) -> list[_Record]:
        """The last steps, if they have not grown, and more than `needed` of them are to come."""
        if len(self._records) < count or remaining < needed * self._records[-1].dt:
            return []
        last = list(self._records)[-count:]
        earlier, later = (
            sum(r.dt for r in half) for half in (last[: count // 2], last[count // 2 :])
        )
        return (
            last if later < _GROWTH * earlier and remaining > needed * later / (count / 2) else []
        )
