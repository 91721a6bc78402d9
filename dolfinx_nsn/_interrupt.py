"""Ctrl-C at a safe moment, and at the same moment on all ranks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx_nsn._errors import on_any_rank

_pending = threading.Event()


def _remember(number: int, frame: Any) -> None:
    if _pending.is_set():
        raise KeyboardInterrupt
    _pending.set()


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Hold a first Ctrl-C back until `check_interrupt` or the end of the block.

    A second one acts at once, and a program's own handler is left alone.
    """
    install = threading.current_thread() is threading.main_thread()
    install = install and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if install:
        signal.signal(signal.SIGINT, _remember)
    try:
        yield
        check_interrupt(comm)
    finally:
        if install:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _pending.clear()


def check_interrupt(comm: MPI.Comm) -> None:
    """Raise `KeyboardInterrupt` on all ranks if one of them has had a Ctrl-C."""
    if on_any_rank(comm, _pending.is_set()):
        raise KeyboardInterrupt
