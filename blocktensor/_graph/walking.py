"""Walk a graph of recipes or calls with no recursion, since a user's loop can make it thousands deep."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def readers_first(
    last: Item, inputs_of: Callable[[Item], Sequence[Item]], key: Callable[[Item], Hashable]
) -> list[Item]:
    """`last` and all that leads to it, each once, and each before its inputs."""
    finished: list[Item] = []
    seen = {key(last)}
    path = [(last, reversed(inputs_of(last)))]
    while path:
        item, remaining = path[-1]
        following = next((own for own in remaining if key(own) not in seen), None)
        if following is None:
            finished.append(item)
            path.pop()
        else:
            seen.add(key(following))
            path.append((following, reversed(inputs_of(following))))
    return finished[::-1]
