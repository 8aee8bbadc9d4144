"""`Table.notes`: what the reader skipped or assumed, and who is warned of it."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

from blocktensor._advice import advice


class Concern(enum.IntEnum):
    ROUTINE = 0
    """Only a note."""
    MATTERS = 1
    """Numbers were left out or changed. `moment` warns of this, since its caller never sees the notes."""
    FULL_ROW = 2
    """A full row of numbers was left out on a guess. Every caller is warned."""
    DOUBT = 3
    """The result may be wrong. Every caller is warned."""


@dataclass
class Notes:
    said: list[tuple[Concern, str]] = field(default_factory=list)

    def add(self, concern: Concern, *parts: str) -> None:
        self.said.append((concern, advice(*parts)))

    def doubt(self, found: str, guess: str, if_so: str, if_not: str) -> None:
        """Say what was found, and the option for either answer to a guess about it."""
        self.add(Concern.DOUBT, f"{found}; if {guess}, pass ", if_so, ", and if not, ", if_not)

    def at_least(self, concern: Concern) -> list[str]:
        return [note for own, note in self.said if own >= concern]
