"""The pages, in a real browser."""

import random
import re
import shutil

import pytest
from test_arrangement import exchange
from test_traces import made_up

import blocktensor as bt
from blocksched.graph import Node, TaskGraph
from blocksched.report.export import export

pytestmark = pytest.mark.slow

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
MARKUP = "</script><b id='made'>$data&amp;</b>"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("neither Chromium nor Chrome is on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens the page that a function writes. It may neither fail nor ask for anything."""
    page, path, faults = browser.new_page(viewport={"width": 1280, "height": 800}), tmp_path / "page.html", []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))

    def open_page(write):
        write(path)
        assert path.stat().st_size < 5e6
        page.goto(path.as_uri())
        page.wait_for_selector(".key")
        return page

    yield open_page
    page.close()
    assert not faults


def graph_of(nodes):
    return TaskGraph({node.key: node for node in nodes})


def labels(page, selector):
    return sorted(page.locator(selector).all_text_contents())


def test_a_click_lights_what_a_task_needs_and_feeds(opened):
    graph = graph_of(
        [
            Node(("a", 0), "input", index="a0"),
            Node(("a", 1), "input", index="a1"),
            Node(("f", 0), "form", "T", index="f0", flops=2500, bytes=64_000, seconds=1, needs=(("a", 0),)),
            Node(("w", 0), "write", index="w0", seconds=1, needs=(("f", 0),)),
            Node("gate", "gate", after=(("w", 0),)),
            Node(("f", 1), "form", index="f1", seconds=1, needs=(("a", 1),), after=("gate",)),
        ]
    )
    page = opened(lambda path: export(graph, path, "title"))
    assert [page.locator(edges).count() for edges in (".edge", ".edge.critical", ".edge.critical.gate")] == [4, 3, 1]
    page.locator(".box", has_text="f0").click()
    assert [labels(page, f".box.{role}") for role in ("chosen", "needs", "feeds")] == [["f0"], ["a0"], ["w0"]]
    assert all(fact in page.inner_text("#details") for fact in ("f0", "2.5 kflop", "64 kB"))
    page.get_by_role("button", name="write w0").click()
    assert labels(page, ".box.upstream") == ["a0", "f0", "w0"]
    assert "Holds back 1 task" in page.inner_text("#details")


def test_an_exchange_is_grouped_and_shows_a_gate_only_when_asked(opened):
    page = opened(lambda path: export(exchange(passes=2, workers=3, rounds=6), path, "title"))
    assert page.locator("#sections .title").all_text_contents() == ["pass 1", "pass 2"]
    assert page.locator(".box").count() == 1 + 2 * 3 * 4  # A, and four layers for each pass and worker
    assert page.locator(".edge.transfer").count() == 2 * 3 * 2
    assert not page.locator(".critical").count()
    gates = page.locator(".edge.gate")
    assert gates.count() > 0
    assert set(gates.evaluate_all("edges => edges.map(edge => getComputedStyle(edge).display)")) == {"none"}
    page.locator(".box").first.click()  # the sends of worker 0 in pass 1
    assert page.locator(".box.chosen:not(.merged)").count() == 6
    assert page.locator(".edge.gate.needs").first.evaluate("edge => getComputedStyle(edge).display") != "none"
    page.click("#path")
    assert page.locator(".edge.critical").count() > 0


def test_the_graph_pans_and_zooms(opened):
    page = opened(bt.plan(4, 64, 64, workers=2).visualize)
    box = page.locator(".box").first
    before = box.bounding_box()
    page.mouse.move(300, 700)
    page.mouse.down()
    page.mouse.move(340, 670)
    page.mouse.up()
    moved = box.bounding_box()
    assert (moved["x"] - before["x"], moved["y"] - before["y"]) == pytest.approx((40, -30), abs=0.1)
    page.mouse.wheel(0, -300)
    page.wait_for_function(
        "width => document.querySelector('.box').getBoundingClientRect().width > width", arg=1.5 * before["width"]
    )


def test_a_hundred_thousand_tasks_stay_small_and_open_down_to_one(opened):
    rng, width = random.Random(0), 25_000
    nodes = [
        Node((f"layer-{y}", x), "form", f"T{y}", index=f"{y}:{x}", flops=rng.randrange(10**9), seconds=rng.random())
        for y in range(4)
        for x in range(width)
    ]
    for k, node in enumerate(nodes[width:], width):
        node.needs = tuple(nodes[(k // width - 1) * width + (k + 97 * step) % width].key for step in range(4))
    page = opened(lambda path: export(graph_of(nodes), path, "large"))
    assert page.locator(".box").count() == 64
    page.locator(".box").nth(24).click()
    while page.locator(".box.chosen.merged").count():
        page.locator(".box.chosen.merged").first.dispatch_event("click")
    page.locator(".box.chosen").first.dispatch_event("click")
    assert all(fact in page.inner_text("#details") for fact in ("1:12500", "Needs 4 tasks", "Feeds 4 tasks"))


def test_the_run_page_shows_tasks_transfers_and_memory(opened):
    trace = made_up([("p", "a", 0, 4, ""), ("q", "b", 6, 10, "p")], transfers=[(4, 6)])
    page = opened(trace.visualize)
    assert page.inner_text("#lead") == repr(trace).splitlines()[-1]
    assert page.inner_text("#bounds").split("\n") == [
        "elapsed",
        "10 s",
        "work over workers",
        "4 s",
        "critical path",
        "8 s",
    ]
    assert "0.75 Gflop/s" in page.inner_text("#rates")
    assert "10 kB" in page.inner_text("#memory-legend")

    def tip(canvas, x, y):
        page.hover(canvas, position={"x": x, "y": y})
        return page.inner_text("#tip") if page.is_visible("#tip") else ""

    assert "100 B" in tip("#timeline", 650, 80)
    assert "8 kB resident, 4 kB managed" in tip("#memory", 650, 80)
    assert "from 6 s" in tip("#timeline", 1000, 55)
    page.mouse.down()
    page.mouse.up()
    assert "needs 1 task and feeds 0. It began 2 s after" in page.inner_text("#selection")
    assert "from 0 us" in tip("#timeline", 400, 10)
    for _ in range(3):
        page.click("#zoom-in")
    assert tip("#timeline", 400, 10) == ""


def test_text_stays_text(opened):
    node = Node((MARKUP, 0), MARKUP, MARKUP, index=MARKUP, flops=1)
    page = opened(lambda path: export(graph_of([node]), path, MARKUP))
    page.click(".box")
    assert page.title() == page.inner_text("h1") == MARKUP
    assert MARKUP in page.inner_text("#details")
    assert not page.locator("#made").count()

    trace = bt.Trace()
    trace.add(node, MARKUP, 0, 1)
    page = opened(trace.visualize)
    page.hover("#timeline", position={"x": 600, "y": 10})
    assert MARKUP in page.inner_text("#tip")
    assert MARKUP in page.inner_text("#lead")
    assert not page.locator("#made").count()
    page.goto("about:blank")
    page.set_content(trace._repr_html_())
    assert not page.locator("#made").count()


def test_a_page_works_in_a_notebooks_frame(opened, tmp_path):
    page = opened(bt.plan(3, 20, 20).visualize)
    page.goto("about:blank")
    page.set_content(bt.plan(3, 6, 6, 2).visualize(tmp_path / "framed.html", fused=False)._repr_html_())
    page.frame_locator("iframe").locator(".box").first.click()
    assert "Feeds" in page.frame_locator("iframe").locator("#details").inner_text()


def cramped_exchange():
    return bt.plan(4, 128, 128, workers=6, worker_memory="560MB", on_disk=False)


def rectangles(page, selector):
    return page.locator(selector).evaluate_all("all => all.map(one => one.getBoundingClientRect().toJSON())")


def assert_in_view(page, selector):
    (surface,), (margin,), (band,) = (rectangles(page, part) for part in ("#graph", "#margin", "#band"))
    found = rectangles(page, selector)
    assert found
    for box in found:
        assert margin["right"] <= box["left"] and box["right"] <= surface["right"]
        assert band["bottom"] <= box["top"] and box["bottom"] <= surface["bottom"]


def heading_over(page, box):
    """The visible heading of the column in which the box lies. A rule marks where each column starts."""
    columns = page.locator("#sections g:has(tspan)").evaluate_all(
        "all => all.map(one => [one.nextSibling.getBoundingClientRect().left, one.textContent, one.style.display])"
    )
    _, heading, display = max(column for column in columns if column[0] <= box["left"])
    assert display != "none"
    return heading


def test_the_page_of_an_exchange_tells_the_truth(opened):
    plan = cramped_exchange()
    page = opened(plan.visualize)
    dag = plan.to_networkx()
    assert f"{sum(kind != 'gate' for _, kind in dag.nodes(data='kind'))} tasks" in page.inner_text("h1")
    captions = page.locator("#captions text").all_text_contents()
    sent = [text.removesuffix(" sent") for text in captions if text.endswith(" sent")]
    assert sent == [text.removeprefix("exchange of ") for text in captions if text.startswith("exchange")] != []
    shares = [int(text.partition("%")[0]) for text in captions if "of the critical path" in text]
    assert 90 <= sum(shares) <= 105

    page.locator(".box").last.click()  # A, across all passes
    assert_in_view(page, ".box.chosen")
    for box in rectangles(page, ".box.chosen"):
        page.mouse.move(box["left"] + box["width"] / 2, box["top"] + box["height"] / 2)
        assert heading_over(page, box) == "worker " + re.search(r"\nworker\s+(\d+)", page.inner_text("#tip"))[1]


def test_gates_are_lit_in_their_own_colour(opened):
    page = opened(lambda path: export(exchange(passes=2, workers=3, rounds=6), path, "title"))
    page.locator(".box").first.click()
    strokes = "all => [...new Set(all.map(one => getComputedStyle(one).stroke))]"
    assert page.locator(".edge.gate.needs, .box.gated:not(.chosen) rect").evaluate_all(strokes) == [
        "rgb(154, 111, 196)"
    ]


@pytest.mark.parametrize("plan", [cramped_exchange, lambda: bt.plan(6, 48, 48, workers=16, method="panels")])
def test_the_critical_path_is_stepped_through_in_view(opened, plan):
    page = opened(plan().visualize)
    page.click("#path")
    for step in range(2, 16):
        page.click("#next")
        assert page.inner_text("#stop").startswith(f"Critical path: {step} of")
        assert "on the critical path" in page.inner_text("#details")
        assert_in_view(page, ".box.chosen")
        assert rectangles(page, ".box.chosen")[0]["width"] > 45
    page.click("#previous")
    assert page.inner_text("#stop").startswith("Critical path: 14 of")
    for _ in range(4):
        page.click("#zoom-in")
        assert_in_view(page, ".box.chosen")
    page.set_viewport_size({"width": 900, "height": 600})
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert_in_view(page, ".box.chosen")
    if plan is cramped_exchange:
        worker = re.search(r"\nworker\s+(\d+)", page.inner_text("#details"))[1]
        assert heading_over(page, rectangles(page, ".box.chosen")[0]) == f"worker {worker}"


def test_lists_open_in_full_and_tell_their_entries_apart(opened):
    sources = [Node(("a", k), "input") for k in range(30)]
    sink = Node(("w", 0), "write", seconds=1, needs=tuple(node.key for node in sources))
    page = opened(lambda path: export(graph_of([*sources, sink]), path, "title"))
    page.locator("#tours details", has_text="Longest tasks").get_by_role("button").first.click()
    page.locator("#details").get_by_role("button", name="Show all 30").click()
    assert len(set(page.locator("#details button").all_text_contents())) == 30


def test_the_keyboard_reaches_every_box(opened):
    page = opened(cramped_exchange().visualize)
    page.focus("#graph")
    for key in ("ArrowDown", "ArrowDown", "ArrowRight", "Enter", "ArrowRight"):
        page.keyboard.press(key)
        assert_in_view(page, ".box.chosen")
    assert page.locator(".box.chosen:not(.merged)").count() == 1
    page.keyboard.press("n")
    assert page.inner_text("#stop").startswith("Critical path: 1 of")
    page.keyboard.press("Escape")
    assert not page.locator(".box.chosen").count()


def test_the_run_page_steps_through_its_lists_and_names_each_worker_once(opened):
    tasks = [("p", "tcp://a", 0, 4, ""), ("q", "tcp://b", 6, 6.001, "p"), ("r", "tcp://b", 7, 10, "q")]
    page = opened(made_up(tasks).visualize)
    page.click("#next")
    page.click("#next")
    assert page.inner_text("#stop") == "Critical path: 2 of 3"
    for _ in range(3):  # it is a ten-thousandth of the run, and stays under the pointer
        page.hover("#timeline", position={"x": 690, "y": 55})
        assert "from 6 s" in page.inner_text("#tip")
        page.click("#zoom-in")
    page.focus("#timeline")
    page.keyboard.press("ArrowRight")
    assert "from 7 s" in page.inner_text("#details")
    page.locator("#tours details", has_text="Longest tasks").get_by_role("button").first.click()
    assert "from 0 us" in page.inner_text("#details")
    assert "tcp://" not in page.inner_text("body")
