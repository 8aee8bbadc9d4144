"""The parts of the runtime that place and pace tasks, on graphs small enough to do by hand."""

import doctest

import pytest

from blocksched.graph import Node, Refs, TaskGraph
from blocksched.report.analysis import bytes_moved
from blocksched.report.simulate import SPILL_BYTES_PER_SECOND, Machine, simulate
from blocksched.run import placement
from blocksched.run.pacing import Window


def test_the_examples_of_placement():
    failed, tried = doctest.testmod(placement)
    assert tried > failed == 0


def fan(workers):
    """One result of 100 bytes on worker 0, which a task of one second on each of these workers needs."""
    graph = TaskGraph()
    graph.add(Node("source", "form", bytes=100, worker=0), print)
    for k, worker in enumerate(workers):
        graph.add(Node(k, "write", seconds=1, worker=worker), print, Refs(("source",)))
    return graph


@pytest.mark.parametrize(
    ("workers", "machine", "seconds", "moved"),
    [
        ([0, 0, 0, 0], Machine(1, threads=2), 2, 0),
        ([1, 1], Machine(2, bandwidth=10, threads=2), 11, 100),
        ([1, 2, 3], Machine(4, bandwidth=10), 31, 300),  # the sender serves them in turn
        ([0], Machine(1, memory=60), 1 + 2 * 40 / SPILL_BYTES_PER_SECOND, 0),
    ],
)
def test_the_simulation_knows_threads_a_busy_sender_and_memory(workers, machine, seconds, moved):
    outcome = simulate(fan(workers), machine)
    assert (outcome.seconds, outcome.bytes_moved, outcome.peak_memory) == (pytest.approx(seconds, rel=1e-9), moved, 100)
    assert bytes_moved(fan(workers)) == moved


@pytest.mark.parametrize(("width", "seconds"), [(1, 6), (2, 3), (6, 1)])
def test_a_window_bounds_what_is_under_way_and_moves_no_result(width, seconds):
    graph = TaskGraph()
    window = Window(graph, ("gate",), width)
    for k in range(6):
        window.add([graph.add(Node(k, "form", seconds=1, bytes=9, worker=k, after=window.wait(k)), print)])
    assert simulate(graph, Machine(6)).seconds == seconds
    waits = [(node, graph.nodes[key]) for node in graph.nodes.values() for key in node.after]
    assert all(before.worker == node.worker or not before.bytes for node, before in waits)
