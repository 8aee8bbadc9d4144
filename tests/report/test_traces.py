import gc
import json
import pickle
import threading
import weakref

import pytest
from helpers import normal

import blocktensor as bt
from blocksched.graph import Node, TaskGraph
from blocksched.report.meter import Sample, Transfer, Usage
from blocksched.report.recording import in_true_order
from blocksched.report.records import GraphRun
from blocksched.report.summary import Summary

BEGAN = 1e9


def made_up(tasks, *, transfers=(), until=None, workers=2):
    """A trace of tasks (key, process, start, stop, the keys it needs), each of 3 Gflop."""
    trace, nodes = bt.Trace(), {key: Node(key, "form", flops=3 * 10**9, needs=tuple(needs)) for key, *_, needs in tasks}
    for key, process, start, stop, _ in tasks:
        trace.add(nodes[key], f"{process} thread 1", BEGAN + start, BEGAN + stop)
    samples = [Sample(BEGAN, 1500, 500), Sample(BEGAN + (until or max(task[3] for task in tasks)), 9000, 4000)]
    moved = [Transfer("a", "b", BEGAN + start, BEGAN + stop, 100) for start, stop in transfers]
    usage = {"b": Usage(samples, moved, 100 * len(moved))}
    trace.add_run(GraphRun(nodes, range(len(tasks)), workers, 10_000, usage))
    return trace


@pytest.mark.parametrize(
    ("trace", "cause", "share"),
    [
        (
            made_up([("p", "a", 0, 5, ""), ("q", "a", 5, 9, ""), ("r", "b", 1, 5, ""), ("s", "b", 5, 10, "")]),
            "work",
            90,
        ),
        (made_up([("p", "a", 0, 4, ""), ("q", "b", 5, 10, "p")]), "critical path", 90),
        (made_up([("p", "a", 0, 5, ""), ("q", "a", 5, 10, "")]), "uneven load", 100),
        (
            made_up([("p", "b", 0, 1, ""), ("q", "b", 9, 10, "p")], transfers=[(0, 6), (4, 8)], workers=1),
            "transfers",
            70,
        ),
        (made_up([("p", "a", 0, 1, ""), ("q", "b", 9, 10, "p")]), "scheduling", 80),
        (made_up([("p", "a", 3, 4, ""), ("q", "b", 3, 4, "")], until=10), "caller", 90),
    ],
)
def test_the_cause_of_runs_small_enough_to_do_by_hand(trace, cause, share):
    verdict = repr(trace).splitlines()[-1]
    assert verdict.split(":")[0].endswith(cause)
    assert f" {share}% " in verdict
    assert verdict in trace._repr_html_()


def test_the_figures_of_a_summary():
    trace = made_up([("p", "a", 0, 1, ""), ("q", "a", 1, 2, "p"), ("r", "b", 2, 6, "p")], transfers=[(1, 2)])
    summary = Summary(trace.records, trace._runs)
    assert summary.bounds == {"elapsed": 6, "work over workers": 3, "critical path": 5}
    assert summary.kind_rows == [["form", "3", "6 s", "100%", "9 Gflop", "1.5"]]
    assert summary.facts["bytes moved"] == "100 B, in 1 transfer"
    assert summary.facts["peak memory"] == "8 kB on one worker, of 10 kB planned"


def test_runs_follow_each_other_and_no_tensor_is_kept():
    A = bt.random(3, 12)
    data = weakref.ref(A)
    with bt.trace() as both:
        with bt.trace() as first:
            bt.sttsm(A, normal((12, 12)))
        with bt.trace() as second:
            bt.sttsm(A, normal((5, 12)))
    del A
    gc.collect()
    assert data() is None
    assert "sampler" not in str(threading.enumerate())
    whole, *parts = (Summary(trace.records, trace._runs) for trace in (both, first, second))
    assert len(whole.critical) == sum(len(part.critical) for part in parts)
    assert "of 2 runs" in repr(both)
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both)
    assert f"{len(both.records)} tasks" in repr(bt.Trace(both.records))


def test_an_empty_trace_prints_and_cannot_be_drawn(tmp_path):
    assert "no tasks" in repr(bt.Trace())
    for name in ("run.svg", "run.html", "run.json"):
        with pytest.raises(ValueError, match="empty"):
            bt.Trace().visualize(tmp_path / name)
    with pytest.raises(ValueError, match=r"\.html, \.json"):
        bt.Trace().visualize(tmp_path / "run.dot")


def test_the_chrome_trace_has_every_task_transfer_and_process(scheduler, tmp_path):
    with bt.trace() as trace:
        bt.sttsm(bt.random(4, 48), normal((48, 48)), scheduler=scheduler, workers=2)
    trace.visualize(tmp_path / "run.json")
    events = json.loads((tmp_path / "run.json").read_text())["traceEvents"]
    tasks, begun, ended, counters = ([event for event in events if event["ph"] == phase] for phase in "XbeC")
    assert sorted(task["name"] for task in tasks) == sorted(record.kind for record in trace.records)
    assert sum(task["args"]["flops"] for task in tasks) == sum(record.flops for record in trace.records)
    free = {}
    for task in tasks:
        assert task["ts"] >= free.get(task["tid"], 0)
        free[task["tid"]] = task["ts"] + task["dur"]
    assert len(begun) == len(ended)
    assert bool(begun) == (not isinstance(scheduler, str))
    assert {event["pid"] for event in counters} >= {task["pid"] for task in tasks}


def test_corrections_of_a_clock_neither_overlap_tasks_nor_turn_memory_back():
    graph = TaskGraph({"p": Node("p", "form"), "q": Node("q", "form"), "r": Node("r", "write", needs=("q",))})
    ran = [("p", "a", 1, 0.0, 4.0), ("q", "a", 1, 3.0, 5.0), ("r", "b", 1, 5.5, 6.5)]
    assert [task[2:] for task in in_true_order(graph, ran)] == [(0, 4), (4, 6), (6, 7)]

    trace = made_up([("p", "a", 0, 4, "")])
    trace._runs[0].usage["b"].samples.insert(1, Sample(BEGAN + 5, 2000, 0))
    assert [sample.time for sample in Summary(trace.records, trace._runs).memory["b"]] == [0, 5, 5]
