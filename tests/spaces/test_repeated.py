"""The loop that assembles a large design's forms, against DOLFINx's own."""

import numpy as np
import pytest
import ufl
from checks import function, integral, square
from ufl import dx, grad, inner

from dolfinx_nsn._spaces import repeated as module
from dolfinx_nsn._spaces.compiling import tuned
from dolfinx_nsn._spaces.layout import Fields, Layout


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("shape", [(), (2,)], ids=str)
def test_any_coefficients_and_rules_give_the_integrals_of_dolfinx(shape, monkeypatch):
    monkeypatch.setattr(module, "_MANY_NODES", 0)
    monkeypatch.delattr(module, "MatrixForm")
    monkeypatch.delattr(module, "VectorForm")
    msh, rng = square(5), np.random.default_rng(0)
    x, y = function(msh, shape=shape), function(msh, shape=shape)
    a, b = function(msh, element=("DG", 0)), function(msh, shape=(2,), element=("Lagrange", 2))

    def form(u, v):
        drift = inner(ufl.dot(grad(u), b), v) * dx(degree=3)
        return (a**3 + b[1]) * inner(grad(u), grad(v)) * dx(degree=2) + drift

    fields = Fields(layout := Layout(msh), [space := x.function_space])
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    matrix, vector = (module.repeated(fields, [tuned(form(w, v))]) for w in (u, x))
    for _ in range(2):
        for f in (x, y, a, b):
            f.x.array[:] = rng.random(len(f.x.array))
            f.x.scatter_forward()
        for found in (layout.graph.multiply(matrix(), fields.read([x])), vector()):
            product = layout.nodes.dot(fields.read([y]), found)
            assert product == pytest.approx(integral(form(x, y)), rel=1e-12)
