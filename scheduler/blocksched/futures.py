"""Results that stay on a cluster: whether they are still there, and on which worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from blocksched.resources import Worker

LOST = "the cluster that held this persisted data no longer has it; persist it again"


def alive(future: Any) -> bool:
    return bool(future.client.status == "running" and not future.cancelled())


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
    if not client.run_on_scheduler(_knows, keys):
        raise ValueError(LOST)
    return client.get(dict(zip(keys, futures, strict=True)), keys, sync=False)


def _knows(keys: list[Any], dask_scheduler: Any) -> bool:
    return all(key in dask_scheduler.tasks for key in keys)


def holders(futures: Sequence[Any], cluster: Sequence[Worker], planned: Sequence[int]) -> list[int]:
    """For each future the worker that has its result: the `planned` one if it has a copy, or if none here has."""
    if not all(map(alive, futures)):
        raise ValueError(LOST)
    number, who_has = {worker.address: k for k, worker in enumerate(cluster)}, futures[0].client.who_has(futures)
    found = ([number[a] for a in who_has.get(future.key, ()) if a in number] for future in futures)
    return [wanted if wanted in own else min(own, default=wanted) for own, wanted in zip(found, planned, strict=True)]
