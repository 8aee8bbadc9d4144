"""How a graph is grouped by stage and by worker, and what its picture then shows."""

import pytest
from matplotlib.colors import to_hex

import blocktensor as bt
from blocksched.graph import Node, Refs, TaskGraph
from blocksched.report.arrangement import MOST_BOXES, arrange
from blocksched.report.export import export
from blocksched.report.figures import CRITICAL


def add(graph, kind, index, needs=(), **facts):
    return graph.add(Node((kind, *index), kind, bytes=1000, seconds=1, **facts), print, Refs(tuple(needs)))


def exchange(passes, workers, rounds):
    """Inputs, sends and gates have no stage. Each round waits for the one before, and each pass too."""
    graph, after, everyone = TaskGraph(), (), range(workers)
    inputs = [add(graph, "input", [w], worker=w) for w in everyone]
    for number in range(passes):
        stage, received = f"pass {number + 1}", {w: [] for w in everyone}
        for turn in range(rounds):
            sent = [add(graph, "send", [number, turn, w], [inputs[w]], worker=w, after=after) for w in everyone]
            formed = [add(graph, "form", [number, turn, w], [sent[w]], worker=w, stage=stage) for w in everyone]
            for w in everyone:
                received[w].append(add(graph, "receive", [number, turn, w], formed, worker=w, stage=stage))
            after = (graph.add_gate(("gate", number, turn), [keys[-1] for keys in received.values()]),)
        written = [add(graph, "write", [number, w], received[w], worker=w, stage=stage) for w in everyone]
        after = (graph.add_gate(("gate", number), written),)
    return graph


def test_a_task_with_no_stage_joins_its_readers_and_inputs_are_shared():
    table = arrange(exchange(passes=2, workers=3, rounds=6))
    assert [(section.title, section.note) for section in table.sections] == [
        ("pass 1", ""),
        ("pass 2", "waits for pass 1"),
    ]
    assert table.shared_layers == {0}
    sends = table.sections[1].columns[2].cells[1]
    assert [node.key for node in sends] == [("send", 1, turn, 2) for turn in range(6)]


def test_many_stages_and_workers_share_sections_and_columns():
    table = arrange(exchange(passes=11, workers=16, rounds=1))
    assert [section.title for section in table.sections] == ["pass 1", "pass 2 to pass 11"]
    assert [column.title for column in table.sections[0].columns][:2] == ["workers 0-1", "workers 2-3"]
    assert len(table.columns) <= MOST_BOXES


def test_work_after_the_stages_does_not_make_the_first_seem_to_wait():
    graph = exchange(passes=2, workers=2, rounds=1)
    add(graph, "copy", [0], [("write", 0, 0)], worker=0, after=(("gate", 1),))
    add(graph, "copy", [1], [("write", 0, 1), ("write", 1, 1)], worker=1)
    assert arrange(graph).sections[0].note == ""


def test_a_layer_that_only_a_later_stage_has_comes_before_its_readers():
    graph = TaskGraph()
    add(graph, "write", [0], [add(graph, "form", [0])])
    deeper = add(graph, "reduce", [1], [add(graph, "reduce", [0], [("form", 0)], layer="T2")], layer="T1")
    add(graph, "write", [1], [deeper])
    layers = [(layer[0].kind, layer[0].layer) for layer in arrange(graph).layers]
    assert layers == [("form", ""), ("reduce", "T2"), ("reduce", "T1"), ("write", "")]


@pytest.mark.parametrize("options", [{"workers": 2}, {"workers": 6, "worker_memory": "560MB", "on_disk": False}])
def test_every_task_of_a_plan_has_one_place(options):
    graph = bt.plan(4, 128, 128, **options)._graph
    table = arrange(graph)
    placed = [node.key for column in table.columns for cell in column.cells for node in cell]
    placed += [node.key for number in table.shared_layers for node in table.layers[number]]
    assert len(placed) == len(set(placed))
    assert set(placed) == {key for key, node in graph.nodes.items() if node.kind != "gate"}


def test_the_picture_of_an_exchange_names_its_parts_and_is_not_all_red():
    axes = export(exchange(passes=2, workers=3, rounds=6), None, "").axes[0]
    words = {text.get_text() for text in axes.texts}
    # Each of the 36 formed results goes to two other workers.
    assert {"pass 1", "pass 2", "worker\n2", "exchange of 72 kB", "31% of the critical path"} <= words
    assert CRITICAL not in {to_hex(patch.get_edgecolor()) for patch in axes.patches}


def test_the_sends_add_up_to_the_exchange_and_name_their_receivers():
    plan = bt.plan(4, 128, 128, workers=6, worker_memory="560MB", on_disk=False)
    dag = plan.to_networkx()
    sends = {key: facts for key, facts in dag.nodes(data=True) if facts["kind"] == "send"}
    assert sum(facts["bytes_sent"] for facts in sends.values()) == plan.bytes_moved
    for key, facts in sends.items():
        readers = {dag.nodes[other]["worker"] for other, edge in dag[key].items() if not edge["gating"]}
        named = facts["index"].partition("→")[2]
        assert named == ",".join(map(str, sorted(readers - {facts["worker"]})))


def test_a_small_shared_layer_lies_under_its_own_workers():
    table = arrange(exchange(passes=2, workers=2, rounds=1))
    assert not table.shared_layers
    assert [[node.worker for node in column.cells[0]] for column in table.sections[0].columns] == [[0], [1]]
