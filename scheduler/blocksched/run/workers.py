"""Describe a cluster's workers: by asking them, or from what is known here already."""

from __future__ import annotations

import math
import weakref
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from blocksched.limits import free_memory, total_memory
from blocksched.run import internals
from blocksched.run.resources import Resources, Worker, memory_shares
from blocksched.run.waiting import on_scheduler, on_workers

Facts = Mapping[str, Mapping[str, Any]]
"""By address, what a scheduler tells of each worker."""


@dataclass
class _Known:
    """What a client's cluster has told us."""

    facts: Facts = field(default_factory=dict)
    checked: set[str] = field(default_factory=set)
    """The processes that have the right version of the package."""
    settings: dict[str, dict[str, float] | None] = field(default_factory=dict)
    host_memory: dict[str, int] = field(default_factory=dict)


_known: weakref.WeakKeyDictionary[Any, _Known] = weakref.WeakKeyDictionary()


def require_package(client: Any, addresses: list[str], package: str) -> None:
    """Raise unless the scheduler and these workers import the caller's version of a package."""

    def version() -> str:  # nested, so that it travels by value to hosts that lack this module
        try:
            return str(__import__(package).__version__)
        except (ImportError, AttributeError):
            return "none"

    checked, found = _known.setdefault(client, _Known()).checked, {}
    if "the scheduler" not in checked:
        found["the scheduler"] = on_scheduler(client, version)
    if new := [address for address in addresses if address not in checked]:
        found |= on_workers(client, new, version)
    if wrong := [f"{host} has {theirs}" for host, theirs in found.items() if theirs not in (None, version())]:
        raise RuntimeError(
            f"the cluster needs {package} {version()}, but {', '.join(wrong)}. Install the same version of "
            f"{package} on the scheduler and on every worker"
        )
    checked.update(found)


def _memory_of(dask_worker: Any) -> tuple[dict[str, float] | None, int]:
    return internals.memory_settings(dask_worker), total_memory()


def describe(client: Any, facts: Facts) -> Resources:
    """Workers that are new to us are asked about their memory."""
    known = _known.setdefault(client, _Known())
    known.facts = facts
    if new := [address for address in facts if address not in known.settings]:
        for address, (settings, host_memory) in on_workers(client, new, _memory_of).items():
            known.settings[address] = settings
            known.host_memory[address] = host_memory
    on_this_machine = all(worker["host"] == "127.0.0.1" for worker in facts.values())
    return Resources.of(_workers(known, facts), free_memory() if on_this_machine else math.inf)


def last_known(client: Any) -> tuple[Worker, ...]:
    """Without a word to the cluster. A client that has a cluster object hears of every worker that joins or leaves."""
    known = _known.setdefault(client, _Known())
    facts = getattr(client.cluster, "scheduler_info", {}).get("workers") or known.facts
    return _workers(known, dict(facts))  # a copy, since the event loop changes it


def _workers(known: _Known, facts: Facts) -> tuple[Worker, ...]:
    """Workers with no limit share what their host has."""
    neighbours = Counter(worker["host"] for worker in facts.values())
    workers = []
    for address, worker in sorted(facts.items()):
        share_of_host = known.host_memory.get(address, total_memory()) // neighbours[worker["host"]]
        shares = memory_shares(known.settings.get(address))
        workers.append(Worker(worker["nthreads"], worker["memory_limit"] or share_of_host, address, *shares))
    return tuple(workers)
