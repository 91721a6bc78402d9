"""Where the work of a flow has gone."""

from collections import Counter
from collections.abc import Iterator, Mapping
from types import MappingProxyType

_ALWAYS = ("steps", "rejections", "newton_steps", "tnnmg_steps", "cycles", "setups", "fallbacks")


class Tally:
    """The numbers behind `Statistics`."""

    def __init__(self) -> None:
        self.counts, self.seconds = Counter(dict.fromkeys(_ALWAYS, 0)), dict[str, float]()

    def add(self, counts: Mapping[str, int], seconds: Mapping[str, float]) -> None:
        """Add some work."""
        self.counts.update(counts)
        for part, spent in seconds.items():
            self.seconds[part] = self.seconds.get(part, 0.0) + spent


class Statistics(Mapping[str, int]):
    """Counts by name since a flow was built, rejected steps included. It prints as a table.

    It always has `steps`, `rejections`, `newton_steps`, `tnnmg_steps`, `cycles`, `setups` and
    `fallbacks`. Names such as `rejected_error` and `fallback_newton` give the causes that have
    occurred, and `governed_setups` counts those of PETSc's solvers. The counts
    are the same on all ranks.
    """

    def __init__(self, tally: Tally) -> None:
        self._counts = {name: int(count) for name, count in tally.counts.items()}
        self._seconds = dict(tally.seconds)

    @property
    def seconds(self) -> Mapping[str, float]:
        """The time in steps on this rank, by part; "total" is their sum."""
        return MappingProxyType({**self._seconds, "total": sum(self._seconds.values())})

    def __getitem__(self, name: str) -> int:
        return self._counts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._counts)

    def __len__(self) -> int:
        return len(self._counts)

    def __repr__(self) -> str:
        causes = {"rejections": "rejected_", "fallbacks": "fallback_"}
        lines = []
        for name in _ALWAYS:
            details = sorted(n for n in self if name in causes and n.startswith(causes[name]))
            lines += [f"{'  ' * (n != name) + n:32}{self[n]:10,}" for n in (name, *details)]
        if "governed_setups" in self:
            lines.append(f"{'governed_setups':32}{self['governed_setups']:10,}")
        lines.append("seconds")
        lines += [f"  {part:30}{spent:10.2f}" for part, spent in self.seconds.items()]
        return "\n".join(lines)
