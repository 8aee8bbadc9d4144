"""What a reader skipped or assumed, and how much that may matter."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

from blocktensor._advice import advice


class Concern(enum.IntEnum):
    ROUTINE = 0
    MATTERS = 1
    """Numbers were left out or changed. Someone who does not see the notes is warned."""
    DOUBT = 2
    """The numbers may hold something that is not data. Everyone is warned."""


@dataclass
class Notes:
    said: list[tuple[Concern, str]] = field(default_factory=list)

    def add(self, concern: Concern, *parts: str) -> None:
        self.said.append((concern, advice(*parts)))

    def doubt(self, found: str, guess: str, if_so: str, if_not: str) -> None:
        self.add(Concern.DOUBT, f"{found}; if {guess}, pass ", if_so, ", and if not, ", if_not)

    def at_least(self, concern: Concern) -> list[str]:
        return [note for own, note in self.said if own >= concern]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
