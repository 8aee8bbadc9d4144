"""Results that stay on a cluster: whether they are still there, and on which worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from blocksched.graph import Key, is_future
from blocksched.run.resources import Worker
from blocksched.run.waiting import ask

LOST = "the cluster that held this persisted data no longer has it; persist it again"


def alive(future: Any) -> bool:
    return bool(future.client.status == "running" and not future.cancelled())


def release(values: Sequence[Any]) -> None:
    """Now, and not with the last reference, which may be in a traceback that a notebook keeps."""
    for value in filter(is_future, values):
        value.release()


def still_known(client: Any, keys: Sequence[Key]) -> list[bool]:
    """For each key, whether the scheduler has its task."""
    states = ask(client, client.scheduler.get_task_status, keys=list(keys))
    return [state is not None for state in map(states.get, keys)]


def attached(futures: Sequence[Any]) -> Sequence[Any]:
    """An unpickled future has no client. Give it the one of the task or program in which it finds itself."""
    if futures[0].client is not None:
        return futures
    from distributed import get_client

    try:
        client = get_client()
    except ValueError:
        raise ValueError(
            "this persisted tensor was unpickled away from the cluster that holds its blocks; connect a Client to "
            "that cluster first, or compute() or save() the tensor before you pickle it"
        ) from None
    keys = [future.key for future in futures]
    if not all(still_known(client, keys)):
        raise ValueError(LOST)
    return client.get(dict(zip(keys, futures, strict=True)), keys, sync=False)


def holders(futures: Sequence[Any], cluster: Sequence[Worker], planned: Sequence[int]) -> list[int]:
    """For each future the worker that has its result: the `planned` one if it has a copy, or if none here has."""
    if not all(map(alive, futures)):
        raise ValueError(LOST)
    client = futures[0].client
    who_has = ask(client, client.who_has, futures)
    number = {worker.address: k for k, worker in enumerate(cluster)}
    found = []
    for future, wanted in zip(futures, planned, strict=True):
        having = [number[address] for address in who_has.get(future.key, ()) if address in number]
        found.append(wanted if wanted in having else min(having, default=wanted))
    return found
