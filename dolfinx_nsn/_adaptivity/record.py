"""A forest as plain arrays, for checkpoints. docs/checkpoint-format.md describes them."""

from typing import Any

import numpy as np

from dolfinx_nsn._adaptivity.forest import Forest
from dolfinx_nsn._adaptivity.roots import Roots
from dolfinx_nsn._errors import ModelError


def record_of(forest: Forest) -> dict[str, Any]:
    """The arrays, on rank 0. Collective."""
    roots = forest.roots
    if (depths := roots.comm.gather(forest.depths)) is None:
        return {}
    return {"points": roots.points, "cells": roots.cells, "depths": np.concatenate(depths)}


def forest_from(roots: Roots, record: dict[str, Any]) -> Forest:
    """The forest of a record that every rank holds. Collective."""
    points, cells, depths = (np.asarray(record.get(k, ())) for k in ("points", "cells", "depths"))
    rounding = 1e-10 * np.ptp(roots.points, axis=0).max()
    if not (
        np.array_equal(cells, roots.cells)
        and points.shape == roots.points.shape
        and np.allclose(points, roots.points, 1e-14, rounding)
    ):
        raise ModelError(
            "The checkpoint was saved on another mesh: its coarse mesh differs from this one. "
            "Build the coarse mesh as the saved run did."
        )
    if _is_a_tiling(roots, depths):
        share = np.array_split(depths.astype(np.int8), roots.comm.size)[roots.comm.rank]
        forest = Forest.balanced(roots, share)
        if forest.equals(forest.adapted(forest.depths)):
            return forest
    raise ModelError(
        "The checkpoint is damaged: its depths describe no conforming mesh. Use an earlier one."
    )


def _is_a_tiling(roots: Roots, depths: Any) -> bool:
    if depths.ndim != 1 or depths.dtype.kind not in "iu" or not len(depths):
        return False
    if depths.min() < 0 or depths.max() > roots.bits:
        return False
    spans = 1 << (roots.bits - depths.astype(np.int64))
    ends = spans.cumsum()
    return bool(
        ends[-1] == len(roots.cells) << roots.bits and ends.min() > 0 and not (ends % spans).any()
    )
