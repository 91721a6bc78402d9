"""The names that the calling program has for its UFL objects."""

import inspect
from collections.abc import Iterator
from typing import Any

from ufl.core.expr import Expr

# Longer lists hold data rather than the parts of a model.
_LONGEST_LIST = 100


def names_in_callers() -> dict[int, str]:
    """The variable that holds each expression, by its id. The nearest caller's name wins."""
    names: dict[int, str] = {}
    scopes = list(_scopes())
    for scope in scopes:
        for name, value in scope.items():
            if isinstance(value, Expr):
                names.setdefault(id(value), name)
    for scope in scopes:
        for name, value in scope.items():
            for member, text in _members(name, value):
                if isinstance(member, Expr):
                    names.setdefault(id(member), text)
    return names


def _scopes() -> Iterator[dict[str, Any]]:
    """The public variables of the callers outside this package, the nearest first."""
    frame, seen = inspect.currentframe(), set()
    while frame is not None:
        if not str(frame.f_globals.get("__name__")).startswith("dolfinx_nsn."):
            scopes = [frame.f_locals] + [frame.f_globals] * (id(frame.f_globals) not in seen)
            seen.add(id(frame.f_globals))
            for scope in scopes:
                yield {
                    name: value
                    for name, value in list(scope.items())
                    if isinstance(name, str) and name.isidentifier() and name[0] != "_"
                }
        frame = frame.f_back


def _members(name: str, value: Any) -> list[tuple[Any, str]]:
    if type(value) in (list, tuple) and len(value) <= _LONGEST_LIST:
        return [(member, f"{name}[{k}]") for k, member in enumerate(value)]
    if name == "self":
        return [(member, f"self.{key}") for key, member in getattr(value, "__dict__", {}).items()]
    return []
