"""Common potentials of phase-field models, as plain UFL.

Each function returns an energy density, which the solvers read like any other expression. A
parameter may be a number, a `Constant` or any UFL expression free of the unknown.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr

__all__ = ["double_well", "flory_huggins", "logarithmic", "obstacle"]


def logarithmic(u: Expr, theta: Any, theta_c: Any = 1.0) -> Expr:
    """theta/2 [(1 + u) ln(1 + u) + (1 - u) ln(1 - u)] - theta_c/2 u^2.

    It is convex for theta >= theta_c. Below that it has two wells, where
    theta atanh(u) = theta_c u. The logarithms bound u to [-1, 1]; state `abs(u) <= 1` too if theta
    can be zero.

    Args:
        u: The order parameter.
        theta: The temperature, 0 or more.
        theta_c: The critical temperature.
    """
    entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
    return theta / 2 * entropy - theta_c / 2 * u**2


def obstacle(u: Expr, theta_c: Any = 1.0) -> Expr:
    """theta_c/2 (1 - u^2), to be used with the constraint `abs(u) <= 1`.

    It is concave. Up to a constant, it is the limit of `logarithmic` at temperature zero.

    Args:
        u: The order parameter.
        theta_c: The critical temperature.
    """
    return theta_c / 2 * (1 - u**2)


def flory_huggins(c: Expr, chi: Any, n1: Any = 1.0, n2: Any = 1.0) -> Expr:
    """c ln(c) / n1 + (1 - c) ln(1 - c) / n2 + chi c (1 - c).

    It is convex for chi <= (1 / sqrt(n1) + 1 / sqrt(n2))^2 / 2. The logarithms bound c to [0, 1].

    Args:
        c: The volume fraction of the first species.
        chi: The interaction parameter.
        n1: The chain length of the first species.
        n2: The chain length of the second.
    """
    return c * ufl.ln(c) / n1 + (1 - c) * ufl.ln(1 - c) / n2 + chi * c * (1 - c)


def double_well(u: Expr, wells: tuple[Any, Any] = (-1.0, 1.0), height: Any = 0.25) -> Expr:
    """16 height (u - a)^2 (b - u)^2 / (b - a)^4, which by default is (1 - u^2)^2 / 4.

    It is convex where u is farther than |b - a| / sqrt(12) from (a + b) / 2. It does not bound u.

    Args:
        u: The order parameter.
        wells: The two minima, a and b.
        height: The barrier between them.
    """
    a, b = wells
    return 16 * height / (b - a) ** 4 * (u - a) ** 2 * (b - u) ** 2
