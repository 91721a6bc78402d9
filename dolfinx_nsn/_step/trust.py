"""How far a step relies on Newton's method."""

from enum import Enum, auto

TOO_LONG = "Newton's method did not converge from the extrapolated guess."
# After so many failures in a row, each with a shorter step, the step is not to blame.
_FAILURES = 3
# A success forgives this share of a failure, or a model that fails in every other step would crawl.
_FORGIVEN = 0.25
# A step that is solved another way forgives this share, so that the method gets another try.
_FORGOTTEN = 0.05


class Trust(Enum):
    """What a step's guess is worth.

    Attributes:
        NONE: A step that may have several solutions descends from the old values.
        NEAREST: The solution nearest to the guess is the one that is wanted.
        FULL: Moreover, if Newton's method fails, the step is too long. That happens where a drop
            vanishes, and a shorter step costs a tenth of a descent.
    """

    NONE = auto()
    NEAREST = auto()
    FULL = auto()


class Record:
    """How a variant of Newton's method has fared on a model."""

    def __init__(self) -> None:
        self._failures = 0.0

    @property
    def is_bad(self) -> bool:
        """Whether it has failed so often that it does not suit the model."""
        return self._failures >= _FAILURES

    def add(self, succeeded: bool, blame: float = 1.0) -> None:
        """Note a solve. A failure counts as this share of one."""
        change = -_FORGIVEN if succeeded else blame
        self._failures = min(max(self._failures + change, 0.0), _FAILURES + 1.0)

    def skip(self) -> None:
        """Note a step that was solved another way."""
        self._failures = max(self._failures - _FORGOTTEN, 0.0)
