"""Cut each method's work into tasks.

The first candidate of each is the fastest. It depends on the shapes alone, unless the kernel's
bits do not depend on the cut, so that every scheduler gives the same result. The others save memory.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

from blocktensor._kernels.panel import panel_spans
from blocktensor._methods.onepass import OnePass
from blocktensor._methods.panels import Panels
from blocktensor._methods.problem import Cost, Range
from blocktensor._methods.tree import Rows, Tree, Unit
from blocktensor._planning.schedule import Branch, Candidate, Form, Pace, Pass, Schedule, Situation, peak_memory
from blocktensor._storage.blocks import Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

MOST_TASKS = 1500
"""Of one kind. Larger problems get longer tasks."""
UNIT_BYTES = 16 << 20
SHARES_BYTES = 64 << 20
PASS_BYTES = 48 << 20
PASS_ROWS = 256
_FREE = Cost(0, 0.0, 0, 0)

Group = tuple[Range, list[tuple[Unit, Cost, Cost]]]
"""Rows of X for the first contracted mode, and the units that they are cut into."""


def task_seconds(total: float) -> float:
    return max(min(max(total / 16, 0.004), 0.04), total / MOST_TASKS)


def _task_count(seconds: float, each: float, blocks: int, least: int = 2) -> int:
    return min(blocks, max(least, round(seconds / each)))


@functools.lru_cache(maxsize=1024)
def panel_reads(source: Layout, mode: int, blocks: Range) -> Spans:
    if source.n_blocks * source.order <= 200_000:
        return panel_spans(source, mode, *blocks)
    if len(source.groups) > 1:
        return ((0, source.n_blocks),)
    # Too many to list: no block is needed whose last index is below the first panel's.
    top = max(source.without(mode).indices(blocks[0], blocks[0] + 1)[0].tolist(), default=0)
    return ((count(top, source.order), source.n_blocks),)


def _streaming_choices(situation: Situation) -> tuple[bool, ...]:
    return (False,) if situation.reading is None else (False, True)


def _label(rows: Range, block_size: int) -> str:
    first, last = rows[0] // block_size, (rows[1] - 1) // block_size
    return str(first) if first == last else f"{first}-{last}"


def _cut_unit(method: Tree, unit: Unit, seconds: float, size: int, narrowest: int) -> Iterator[tuple[Unit, Cost, Cost]]:
    """Halve the second range until the unit is short enough, or so narrow that it would run slowly."""
    reduce, write = method.unit_cost(unit)
    rows, (c, d), b = unit[0], unit[1], method.problem.target.block_size
    blocks = -(-(d - c) // b)
    too_long = reduce.seconds + write.seconds > seconds and d - c > narrowest
    if blocks > 1 and (too_long or max(reduce.result + reduce.scratch, write.result) > size):
        middle = c + (blocks + 1) // 2 * b
        yield from _cut_unit(method, Unit(rows, Rows(middle, d)), seconds, size, narrowest)
        yield from _cut_unit(method, Unit(rows, Rows(c, middle)), seconds, size, narrowest)
    else:
        yield unit, reduce, write


def _groups(method: Tree, width: int, seconds: float, size: int, narrowest: int) -> list[Group]:
    (_, p), (_, second) = method.everything
    ranges = [Rows(a, min(p, a + width)) for a in range(0, p, width)]
    whole = [Unit(rows, Rows(0, rows[1] if method.tied else second)) for rows in ranges]
    return [(unit[0], list(_cut_unit(method, unit, seconds, size, narrowest))) for unit in whole]


def _balanced(loads: Sequence[float], bins: int, share: float = math.inf) -> list[list[int]]:
    """Deal out items, the longest first, to the lightest bin that has fewer than `share` of them."""
    dealt: list[list[int]] = [[] for _ in range(bins)]
    totals = [0.0] * bins
    for item in sorted(range(len(loads)), key=loads.__getitem__, reverse=True):
        lightest = min(range(bins), key=totals.__getitem__)
        dealt[lightest].append(item)
        totals[lightest] = totals[lightest] + loads[item] if len(dealt[lightest]) < share else math.inf
    return dealt


def _cluster_lanes(loads: Sequence[float], processes: int) -> int:
    """The most lanes that keep the workers evenly busy. Little moves between lanes."""
    for lanes in range(min(processes, len(loads)), 1, -1):
        longest = max(sum(loads[k] for k in lane) for lane in _balanced(loads, lanes))
        if longest / (processes // lanes) <= 1.3 * sum(loads) / processes:
            return lanes
    return 1


def _paces(situation: Situation, loads: Sequence[float], units: int, small: bool) -> Iterator[Pace]:
    workers = situation.workers
    if situation.processes:
        lanes = _cluster_lanes(loads, situation.processes)
    else:
        # A second lane keeps threads busy while the last tasks of a short pass finish.
        lanes = min(len(loads), workers, -(-6 * workers * len(loads) // units))
    busy = -(-workers // lanes)
    shapes: list[tuple[int, int | None]] = [(lanes, None)] if small else []
    shapes += [(lanes, 2 * busy - (workers == 1) + (situation.processes > 0)), (lanes, busy), (1, workers), (1, 1)]
    for (lanes, window), streaming in itertools.product(dict.fromkeys(shapes), _streaming_choices(situation)):
        yield Pace(lanes, window, streaming)


def tree_estimate(method: Tree) -> float:
    forming = method.form_cost(method.everything[0][1], (0, method.rest.n_blocks))
    return forming.seconds + sum(cost.seconds for cost in method.unit_cost(method.everything))


def _group_blocks(method: Tree, seconds: float, each: float) -> int:
    """Block rows of X in a group. The kernels work on eight rows at a time."""
    b, p = method.problem.target.block_size, method.everything[0][1]
    wanted = max(method.unit_rows[0], p / min(max(2, seconds / each / 3), math.isqrt(4 * MOST_TASKS)))
    most = max(1, min(round(1.3 * wanted / b), -(-p // b) // 2))
    return min(range(most, most // 2, -1), key=lambda k: -k * b % 8 / (k * b) + abs(k * b / wanted - 1) / 4)


def _pass_counts(groups: int, fastest: int, least: int) -> Iterator[int]:
    """More passes need less memory. Fewer read A less often, which pays if it streams from a file."""
    yield fastest
    passes = least
    while True:
        if passes != fastest:
            yield passes
        if passes == groups:
            return
        share = -(-groups // passes)
        passes = -(-groups // (share * 3 // 4))


def tree_candidates(name: str, method: Tree, situation: Situation) -> Iterator[Candidate]:
    b, p, total = method.problem.target.block_size, method.everything[0][1], tree_estimate(method)
    each = task_seconds(total)
    row_bytes = method.form_cost(64, (0, method.rest.n_blocks)).result // 64
    blocks = _group_blocks(method, total, each)
    # A unit with fewer rows of X would wait for memory more than it computes.
    least, _ = method.unit_cost(
        Unit(Rows(max(0, p - blocks * b), p), Rows(0, min(-(-16 // b) * b, method.everything[1][1])))
    )
    size = max(UNIT_BYTES, p * row_bytes // 32, least.result + least.scratch)
    pass_rows = min(PASS_ROWS, max(method.pass_rows, PASS_BYTES // row_bytes))
    narrowest, longest = method.unit_rows[1], max(2 * each, total / 400)
    if method.split_invariant:  # many workers are worth narrower units
        rows = max(16, p // math.isqrt(10 * situation.workers))
        blocks, narrowest = max(1, min(blocks, rows // b)), min(narrowest, rows)
        longest = min(longest, max(2 * each, total / (8 * situation.workers)))
    while True:
        groups = _groups(method, blocks * b, longest, size, narrowest)
        passes = min(len(groups), max(1, round(p / pass_rows)))
        if situation.processes > 1 and method.split_invariant and len(groups) >= 4:
            lanes = min(situation.processes, len(groups) // 2)
            passes = min(len(groups), -(-passes // lanes) * lanes)
        for own in _pass_counts(len(groups), passes, passes if situation.reading is None else 1):
            yield from _tree_paces(name, method, situation, groups, own, each)
        units = [unit for _, own in groups for unit in own]
        if (blocks == 1 and all(d - c <= b for (_, (c, d)), _, _ in units)) or len(units) > 4 * MOST_TASKS:
            return
        size = min(size, max(max(r.result + r.scratch, w.result) for _, r, w in units)) // 3
        blocks = max(1, blocks // 2)


def _tree_paces(
    name: str, method: Tree, situation: Situation, groups: list[Group], count: int, each: float
) -> Iterator[Candidate]:
    problem, everything = method.problem, (0, method.rest.n_blocks)
    group_loads = [sum(r.seconds + w.seconds for _, r, w in own) for _, own in groups]
    dealt = [sorted(own) for own in _balanced(group_loads, count, -(-len(groups) // count)) if own]
    rows = [sum(groups[k][0][1] - groups[k][0][0] for k in own) for own in dealt]
    forming = {width: method.form_cost(width, everything) for width in set(rows)}
    loads = [forming[width].seconds + sum(group_loads[k] for k in own) for width, own in zip(rows, dealt, strict=True)]
    units = [[(r, w) for k in own for _, r, w in groups[k][1]] for own in dealt]
    widest = forming[max(rows)]
    forms = even_spans(everything[1], _task_count(widest.seconds, each, everything[1], 3))

    def build(pace: Pace, peak: int) -> Schedule:
        costs = {width: [method.form_cost(width, blocks) for blocks in forms] for width in forming}
        passes = []
        for lane, own in enumerate(_balanced(loads, pace.lanes)):
            for k in own:
                ranges = tuple(groups[g][0] for g in dealt[k])
                runs = (functools.partial(method.form, ranges, blocks) for blocks in forms)
                branches = _branches(method, [groups[g] for g in dealt[k]])
                passes.append(Pass(tuple(map(Form, runs, forms, costs[rows[k]])), branches, lane))
        reads = functools.partial(panel_reads, problem.source, problem.modes[0])
        signature = repr((name, pace, dealt, len(forms), [unit for _, own in groups for unit, _, _ in own]))
        return Schedule(name, problem, situation, pace, tuple(passes), reads, peak, signature)

    reduced = sum(r.result for own in units for r, _ in own)
    # A gate costs a cluster a round trip, so it goes without them for longer.
    small = reduced <= (64 * UNIT_BYTES if situation.processes else UNIT_BYTES // 2)
    for pace in _paces(situation, loads, sum(map(len, units)), small):
        sizes = {"fetch_bytes": method.fetch_bytes, "fixed_bytes": method.fixed_bytes}
        peak = peak_memory(problem, situation, pace, form=widest, forms=len(forms), units=units, **sizes)
        idle = situation.workers / min(situation.workers, pace.lanes * (pace.window or situation.workers))
        reading = (situation.reading or 0) * (len(dealt) * problem.source.order if pace.streaming else 1)
        seconds = sum(loads) + (idle - 1) * sum(group_loads) + reading
        yield Candidate(peak, seconds, functools.partial(build, pace, peak))


def _branches(method: Tree, groups: list[Group]) -> tuple[Branch, ...]:
    branches, at, b = [], 0, method.problem.target.block_size
    for (start, stop), units in groups:
        for unit, *costs in units:
            runs = functools.partial(method.reduce, unit, at), functools.partial(method.write, unit)
            branches.append(Branch(f"{_label(unit[1], b)} {_label(unit[0], b)}", *runs, method.spans(unit), *costs))
        at += stop - start
    return tuple(sorted(branches, key=lambda branch: -branch.seconds))


def one_mode_candidates(method: Panels, situation: Situation) -> Iterator[Candidate]:
    """With one contracted mode, each pass is one form and one write."""
    problem, blocks = method.problem, method.rest.n_blocks
    p = problem.target.shape[problem.modes[0]]
    whole = method.form_cost(p, (0, blocks))

    def writing(form: Cost) -> Cost:
        lookups = 96 * (problem.source.order + 4) * min(64, -(-p // problem.target.block_size)) * -(-blocks // parts)
        return Cost(0, problem.seconds(0, 2 * form.result // problem.dtype.itemsize, 300), form.result, lookups)

    def build(forms: list[Range], pace: Pace, peak: int) -> Schedule:
        passes = []
        for k, own in enumerate(forms):
            form = Form(functools.partial(method.form, ((0, p),), own), own, method.form_cost(p, own))
            write = functools.partial(method.write_formed, own)
            branch = Branch(_label(own, 1), None, write, method.formed_spans(own), _FREE, writing(form.cost))
            passes.append(Pass((form,), (branch,), k % pace.lanes))
        reads = functools.partial(panel_reads, problem.source, problem.modes[0])
        return Schedule("panels", problem, situation, pace, tuple(passes), reads, peak, repr((pace, len(forms))))

    parts = _task_count(whole.seconds, task_seconds(whole.seconds), blocks)
    while True:
        forms = even_spans(blocks, parts)
        largest = min(whole.result, -(-blocks // parts) * method.rest.block_entries * p * problem.dtype.itemsize)
        form = dataclasses.replace(whole, result=largest)
        for lanes, streaming in itertools.product((2 * situation.workers, 1), _streaming_choices(situation)):
            pace, units = Pace(min(lanes, parts), 1, streaming), [[(_FREE, writing(form))]] * parts
            peak = peak_memory(
                problem, situation, pace, form=form, forms=1, units=units, fetch_bytes=method.fetch_bytes
            )
            seconds = whole.seconds * max(1, situation.workers / lanes) + parts * 1e-3
            seconds += (situation.reading or 0) * (problem.source.order if streaming else 1)
            yield Candidate(peak, seconds, functools.partial(build, forms, pace, peak))
        if parts == blocks or parts > 4 * MOST_TASKS:
            return
        parts = min(blocks, 2 * parts)


def _shares(method: OnePass, whole: Cost) -> int:
    """Each form task returns a dense share of C, so large results allow few of them."""
    least, blocks = 1 + (whole.seconds > 1e-3), method.problem.source.n_blocks
    wanted = _task_count(whole.seconds, task_seconds(whole.seconds), blocks, least)
    return min(wanted, max(2, SHARES_BYTES // method.dense_bytes))


def onepass_estimate(method: OnePass) -> float:
    whole = method.form_cost((0, method.problem.source.n_blocks))
    shares = _shares(method, whole)
    forming = sum(method.form_cost(own).seconds for own in even_spans(method.problem.source.n_blocks, min(shares, 16)))
    return forming + sum(cost.seconds for cost in method.unit_cost(shares))


def onepass_candidates(method: OnePass, situation: Situation) -> Iterator[Candidate]:
    problem, blocks = method.problem, method.problem.source.n_blocks
    whole = method.form_cost((0, blocks))
    pace = Pace(1, None, situation.reading is not None)  # each block is read once, so none is kept

    def build(parts: int, peak: int) -> Schedule:
        forms = [
            Form(functools.partial(method.form, own), own, method.form_cost(own)) for own in even_spans(blocks, parts)
        ]
        spans = ((0, problem.target.n_blocks),)
        passes = (
            Pass(tuple(forms), (Branch("all", method.reduce, method.write, spans, *method.unit_cost(parts)),), 0),
        )
        return Schedule("onepass", problem, situation, pace, passes, lambda own: (own,), peak, f"onepass {parts}")

    parts = _shares(method, whole)
    while parts:
        form, units = dataclasses.replace(whole, result=parts * method.dense_bytes), [[method.unit_cost(parts)]]
        peak = peak_memory(
            problem, situation, pace, form=form, forms=parts, units=units, fetch_bytes=method.fetch_bytes
        )
        seconds = (onepass_estimate(method) + (situation.reading or 0)) * max(1, situation.workers / parts)
        yield Candidate(peak, seconds, functools.partial(build, parts, peak))
        parts //= 2
