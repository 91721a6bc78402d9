"""The progress bar of a run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"


def is_watched() -> bool:
    """Whether the standard error is a terminal or a notebook, and not a log."""
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float, str], None]]:
    """A function that takes the fraction done and a line of text."""
    if not shown:
        yield lambda fraction, text: None
        return
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format=_FORMAT, dynamic_ncols=True, miniters=0) as bar:

        def show(fraction: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            # Assigned, because a sum of increments may round to above the total.
            bar.n = min(max(fraction, 0.0), 1.0)
            bar.update(0)

        yield show
