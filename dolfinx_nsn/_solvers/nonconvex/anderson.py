"""Anderson's acceleration of a fixed-point iteration x = G(x).

See H. Walker and P. Ni, "Anderson acceleration for fixed-point iterations", 2011.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats

# On a linear map this is GMRES with a window of so many steps.
_DEPTH = 10


class Anderson:
    """Mixes the last images G(x_k) with the weights that minimise their mixed residuals.

    Args:
        add_over_ranks: The sum of a small array over all ranks.
    """

    def __init__(self, add_over_ranks: Callable[[Any], Any]) -> None:
        self._sum = add_over_ranks
        self._past: deque[tuple[Sequence[Floats], Floats]] = deque(maxlen=_DEPTH + 1)

    def next(self, image: Sequence[Floats], residual: Floats) -> Sequence[Floats]:
        """The next iterate, from the parts of G(x) and this rank's entries of G(x) - x, scaled."""
        self._past.append((image, residual))
        *earlier, _ = self._past
        if not earlier:
            return image
        differences = np.array([residual - other for _, other in earlier])
        gram, overlaps = self._sum(differences @ differences.T), self._sum(differences @ residual)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        weights = scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * overlaps, 1e-10)[0]
        return [
            part
            + sum(w * (other[k] - part) for w, (other, _) in zip(weights, earlier, strict=True))
            for k, part in enumerate(image)
        ]
