"""Results that are kept while their inputs stay."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Cache[T]:
    """One result. Arrays are replaced when they change, so identity tells whether it is current."""

    def __init__(self) -> None:
        self._entry: tuple[tuple[Any, ...], T] | None = None

    def get(self, build: Callable[[], T], *inputs: Any) -> T:
        """What `build` gave last time, unless an input is another object or another number."""
        if self._entry is None or not all(map(_same, inputs, self._entry[0])):
            # Let go first, or the old and the new result would take memory together.
            self._entry = None
            self._entry = inputs, build()
        return self._entry[1]

    @property
    def is_filled(self) -> bool:
        """Whether it holds a result."""
        return self._entry is not None

    def clear(self) -> None:
        """Forget the result."""
        self._entry = None


def _same(new: Any, old: Any) -> bool:
    return new is old or bool(np.isscalar(new) and np.isscalar(old) and new == old)
