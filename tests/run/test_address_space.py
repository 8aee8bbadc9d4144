"""Free memory under `ulimit -v`."""

import contextlib
import sys

import psutil
import pytest

import blocktensor as bt
from blocksched.limits import free_memory

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems may not enforce the limit")
ROOM = 300_000_000


@contextlib.contextmanager
def little_address_space():
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + ROOM, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def test_free_memory_is_what_the_limit_leaves():
    with little_address_space():
        free = free_memory()
    assert free == pytest.approx(ROOM, rel=0.5)


def test_a_tensor_past_the_limit_is_refused_with_its_size():
    with little_address_space(), pytest.raises(ValueError, match=r"would need .* is free"):
        bt.random(4, 200)
