"""Describe a cluster's workers: by asking them, or from what is known here already."""

from __future__ import annotations

import contextlib
import math
import sys
import weakref
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from blocksched.limits import free_memory, total_memory
from blocksched.run import internals
from blocksched.run.annotations import Annotations, Facts
from blocksched.run.resources import Resources, Worker, memory_shares
from blocksched.run.waiting import BlockedError, ask, on_scheduler, on_workers, worker_facts

_SCHEDULER = "the scheduler"
_BLOCKING_SECONDS = 2
"""How long an event loop may be held up for an answer. None comes if the scheduler runs in that same loop."""


@dataclass
class _Known:
    """What a client's cluster has told us."""

    facts: Facts = field(default_factory=dict)
    checked: set[str] = field(default_factory=set)
    """The processes that have the right version of the package."""
    refusal: str = ""
    """Why the others cannot run our tasks."""
    settings: dict[str, dict[str, float] | None] = field(default_factory=dict)
    host_memory: dict[str, int] = field(default_factory=dict)


_known: weakref.WeakKeyDictionary[Any, _Known] = weakref.WeakKeyDictionary()


def _pythons(client: Any, addresses: list[str], with_scheduler: bool) -> dict[str, str]:
    """The minor version of Python in each process that tells it. No code is sent."""
    answers = {}
    if with_scheduler:
        with contextlib.suppress(BlockedError):
            answers[_SCHEDULER] = ask(client, client.scheduler.versions)
    if addresses:
        with contextlib.suppress(BlockedError):
            message = {"op": "versions"}
            answers |= ask(client, client.scheduler.broadcast, msg=message, workers=addresses, on_error="ignore")
    return {host: ".".join(answer["host"]["python"].split(".")[:2]) for host, answer in answers.items()}


def _require_same(known: _Known, name: str, ours: str, found: Mapping[str, str | None]) -> None:
    known.refusal = ""
    if wrong := [f"{host} has {theirs}" for host, theirs in found.items() if theirs not in (None, ours)]:
        known.refusal = (
            f"the cluster needs {name} {ours}, but {', '.join(wrong)}. Install the same version of {name} on the "
            "scheduler and on every worker, since blocktensor's tasks go there as pickles"
        )
        raise RuntimeError(known.refusal)


def require_package(client: Any, addresses: list[str], package: str) -> None:
    """Raise unless the scheduler and these workers have the caller's Python, and import its version of a package."""

    def version() -> str:  # nested, so that it travels by value to hosts that lack this module
        try:
            return str(__import__(package).__version__)
        except (ImportError, AttributeError):
            return "none"

    known = _known.setdefault(client, _Known())
    new = [address for address in addresses if address not in known.checked]
    pythons = _pythons(client, new, with_scheduler=_SCHEDULER not in known.checked)
    # Python comes first, since bytecode of another minor version crashes the process that runs it.
    _require_same(known, "Python", f"{sys.version_info.major}.{sys.version_info.minor}", pythons)
    found = {}
    if _SCHEDULER in pythons:
        found[_SCHEDULER] = on_scheduler(client, version)
    if answered := [address for address in new if address in pythons]:
        found |= on_workers(client, answered, version)
    _require_same(known, package, version(), found)
    known.checked.update(found)


def raise_if_refused(client: Any) -> None:
    """As the last `require_package` did."""
    if refusal := _known.setdefault(client, _Known()).refusal:
        raise RuntimeError(refusal)


def _memory_of(dask_worker: Any) -> tuple[dict[str, float] | None, int]:
    return internals.memory_settings(dask_worker), total_memory()


def present(client: Any) -> Facts:
    """Ask which workers there are, and remember them."""
    known = _known.setdefault(client, _Known())
    known.facts = worker_facts(client)
    return known.facts


def describe(client: Any, facts: Facts) -> Resources:
    """Workers that are new to us are asked about their memory."""
    known = _known.setdefault(client, _Known())
    if new := [address for address in facts if address not in known.settings]:
        for address, (settings, host_memory) in on_workers(client, new, _memory_of).items():
            known.settings[address] = settings
            known.host_memory[address] = host_memory
    on_this_machine = all(worker["host"] == "127.0.0.1" for worker in facts.values())
    return Resources.of(_workers(known, facts), free_memory() if on_this_machine else math.inf)


def ask_if_unknown(client: Any) -> None:
    """A client that was made from an address knows no workers. This is safe inside its event loop."""
    known = _known.setdefault(client, _Known())
    if client.cluster is None and not known.facts:
        known.facts = internals.workers_by_own_connection(client, _BLOCKING_SECONDS) or {}


def last_known(client: Any, annotations: Annotations) -> tuple[Worker, ...]:
    """Without a word to the cluster. A client that has a cluster object hears of every worker that joins or leaves."""
    known = _known.setdefault(client, _Known())
    heard = dict(getattr(client.cluster, "scheduler_info", {}).get("workers", {}))  # the event loop changes its own
    facts = {address: known.facts.get(address, as_it_joined) for address, as_it_joined in heard.items()}
    return _workers(known, annotations.allowed(facts or known.facts))


def _workers(known: _Known, facts: Facts) -> tuple[Worker, ...]:
    """Workers with no limit share what their host has."""
    neighbours = Counter(worker["host"] for worker in facts.values())
    workers = []
    for address, worker in sorted(facts.items()):
        share_of_host = known.host_memory.get(address, total_memory()) // neighbours[worker["host"]]
        shares = memory_shares(known.settings.get(address))
        workers.append(Worker(worker["nthreads"], worker["memory_limit"] or share_of_host, address, *shares))
    return tuple(workers)
