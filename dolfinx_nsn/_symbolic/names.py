"""The names that the calling program has for its UFL objects."""

import inspect
import sys
from collections.abc import Iterator
from types import FrameType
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
    frame, seen = inspect.currentframe(), set[int]()
    while frame is not None:
        if not str(frame.f_globals.get("__name__")).startswith("dolfinx_nsn."):
            yield _public(_locals_of(frame))
            if id(frame.f_globals) not in seen:
                seen.add(id(frame.f_globals))
                yield _public(frame.f_globals)
        frame = frame.f_back


def _locals_of(frame: FrameType) -> dict[str, Any]:
    """A copy of a frame's variables that leaves none of their values alive.

    Up to Python 3.12 a function's frame keeps the dictionary that it fills for this. That is
    emptied again, unless a debugger or the program's own `locals()` may be using it.
    """
    snapshot, code = frame.f_locals, frame.f_code
    variables = dict(snapshot)
    is_copy = type(snapshot) is dict and code.co_flags & inspect.CO_OPTIMIZED
    # The references are the frame's, this function's and the argument's.
    if is_copy and frame.f_trace is None and sys.getrefcount(snapshot) <= 3:
        for name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
            snapshot.pop(name, None)
    return variables


def _public(scope: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in list(scope.items())
        if isinstance(name, str) and name.isidentifier() and name[0] != "_"
    }


def _members(name: str, value: Any) -> list[tuple[Any, str]]:
    if type(value) in (list, tuple) and len(value) <= _LONGEST_LIST:
        return [(member, f"{name}[{k}]") for k, member in enumerate(value)]
    if name == "self":
        return [(member, key) for key, member in getattr(value, "__dict__", {}).items()]
    return []
