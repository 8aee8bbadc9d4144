import re
import xml.etree.ElementTree as ET

import networkx as nx
import pytest
from helpers import METHODS, normal
from matplotlib.colors import to_hex

import blocktensor as bt
from blocksched.graph import Node, Refs, TaskGraph
from blocksched.report.analysis import critical_path
from blocksched.report.export import export
from blocksched.report.figures import CRITICAL
from blocksched.report.simulate import Machine, simulate
from blocktensor._functions.plan import _least_flops


def diamond():
    graph = TaskGraph()
    graph.add(Node("top", "form", seconds=1, bytes=100), print)
    graph.add(Node("long", "reduce", seconds=5), print, Refs(("top",)))
    graph.add(Node("short", "reduce", seconds=2), print, Refs(("top",)))
    graph.add(Node("end", "write", seconds=1), print, Refs(("long", "short")))
    return graph


def test_the_critical_path_is_the_longest_chain():
    assert critical_path(diamond()) == (["top", "long", "end"], 7)


@pytest.mark.parametrize(
    ("machine", "seconds", "moved"),
    [
        (Machine(1), 9, 0),
        (Machine(2), 7, 100),
        (Machine(2, bandwidth=10), 14, 100),
        (Machine(1, task_seconds=1), 13, 0),
        (Machine(2, slowdown={"reduce": 2}), 12, 100),
    ],
)
def test_simulation_of_a_graph_small_enough_to_do_by_hand(machine, seconds, moved):
    outcome = simulate(diamond(), machine)
    assert (outcome.seconds, outcome.bytes_moved) == (seconds, moved)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{"scheduler": "sync"}, {"scheduler": "threads", "workers": 3}])
def test_sttsm_runs_the_plan(method, options):
    plan = bt.plan(4, 30, 9, 5, 3, method=method, **options)
    with bt.trace() as trace:
        bt.sttsm(bt.random(4, 30, 5), normal((9, 30)), 3, method=method, **options)
    dag = plan.to_networkx()
    assert nx.is_directed_acyclic_graph(dag)
    assert len(trace.records) == plan.n_tasks == len(dag)
    assert sum(r.flops for r in trace.records) == plan.flops == sum(flops for _, flops in dag.nodes(data="flops"))
    assert all({"kind", "level", "index", "flops", "bytes"} <= set(facts) for _, facts in dag.nodes(data=True))


def test_a_plan_too_large_for_this_machine_prints_and_keeps_many_workers_busy():
    plan = bt.plan(4, 400, 400, workers=64, memory_limit="1TB")
    for fact in (
        "method",
        "block sizes",
        "tasks",
        "flops",
        "205 GB",
        "minimum",
        "peak memory",
        "moved",
        "critical path",
    ):
        assert fact in str(plan)
    assert plan.seconds / plan.critical_path_seconds > 64


@pytest.mark.parametrize("shape", [(5, 64, 64, 1), (5, 64, 64, 2), (3, 1000, 1000, 2)])
@pytest.mark.parametrize("method", ["auto", "panels"])
@pytest.mark.slow
def test_tiny_blocks_do_not_make_many_tasks(shape, method):
    assert bt.plan(*shape, method=method, memory_limit="100GB").n_tasks < 20_000


def test_a_refused_limit_names_one_that_works():
    with pytest.raises(ValueError, match="would do") as error:
        bt.plan(4, 100, 100, memory_limit="1MB", workers=2)
    enough = re.search(r'memory_limit="(.+?)"', str(error.value))[1]
    assert bt.plan(4, 100, 100, memory_limit=enough, workers=2).peak_memory > 1e6


def test_the_unfused_graph_is_the_papers():
    dag = bt.plan(3, 6, 6, 2).to_networkx(fused=False)
    kinds = [kind for _, kind in dag.nodes(data="kind")]
    assert [kinds.count(kind) for kind in ("input", "form", "reduce", "write")] == [10, 18, 18, 10]
    assert sum(flops for _, flops in dag.nodes(data="flops")) == bt.cost.flops(3, 6, 6, 2)
    with pytest.raises(ValueError, match="too many"):
        bt.plan(5, 64, 64, 2).to_networkx(fused=False)


@pytest.mark.parametrize("lazy", [False, True])
def test_every_picture_format(tmp_path, lazy):
    drawn = bt.sttsm(bt.random(3, 12, 3, lazy=True), normal((12, 12)), method="panels") if lazy else bt.plan(4, 64, 64)
    for suffix in ("svg", "png", "dot", "graphml"):
        drawn.visualize(tmp_path / f"graph.{suffix}")
    words = " ".join(ET.parse(tmp_path / "graph.svg").getroot().itertext())
    assert all(word in words for word in ("form", "reduce", "write", "critical path"))
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")
    dag = drawn.to_networkx()
    assert (tmp_path / "graph.dot").read_text().count(" -> ") == dag.number_of_edges()
    assert len(nx.read_graphml(tmp_path / "graph.graphml")) == len(dag)
    with pytest.raises(ValueError, match=r"\.svg"):
        drawn.visualize(tmp_path / "graph.doc")
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
def test_a_large_graph_collapses():
    plan = bt.plan(4, 40, 40, 4)
    assert len(plan.to_networkx(fused=False)) > 8_000
    assert len(plan.visualize(fused=False).axes[0].patches) < 100


def test_a_trace_covers_every_worker(scheduler, tmp_path):
    with bt.trace() as trace:
        bt.sttsm(bt.random(4, 48), normal((48, 48)), scheduler=scheduler, workers=2)
    assert {"form", "reduce", "write"} <= {record.kind for record in trace.records}
    rows = trace.visualize(tmp_path / "timeline.svg").axes[0].get_yticklabels()
    assert len(rows) == len({record.worker for record in trace.records}) == (1 if scheduler == "sync" else 2)


def test_edges_have_heads_and_gates_stay_dashed_on_the_critical_path():
    graph = TaskGraph()
    graph.add(Node(("form", 0), "form", seconds=1), print)
    graph.add(Node(("write", 0), "write", seconds=1), print, Refs((("form", 0),)))
    graph.add(Node(("form", 1), "form", seconds=1, after=(graph.add_gate("gate", [("write", 0)]),)), print)
    data, down, gate, up = export(graph, None, "").axes[0].collections
    assert [to_hex(lines.get_color()[0]) for lines in (data, gate)] == [CRITICAL, CRITICAL]
    assert [lines.get_linestyle()[0][1] is None for lines in (data, gate)] == [True, False]
    assert down.V[0] > 0 > up.V[0]


@pytest.mark.parametrize("p", [1, 8, 64])
def test_no_plan_has_fewer_flops_than_its_minimum(p):
    plan = bt.plan(4, 64, p, block_size=4, scheduler="sync")
    assert plan.flops >= _least_flops(plan._problem)


@pytest.mark.parametrize(
    ("shape", "options", "limit"),
    [
        ((4, 128, 128), {"scheduler": "threads", "workers": 4}, "4 of 4 busy, limited by the number of threads"),
        ((4, 24, 24), {"scheduler": "threads", "workers": 64}, "1 of 64 busy, limited by the critical path"),
        ((4, 128, 128), {"scheduler": "threads", "workers": 32, "memory_limit": "150MB"}, "memory stays low"),
        ((4, 128, 128), {"workers": 12, "worker_memory": "450MB"}, "the scheduler's time for each task"),
    ],
)
def test_a_plan_says_how_many_cores_it_keeps_busy_and_why(shape, options, limit):
    assert limit in str(bt.plan(*shape, **options))
