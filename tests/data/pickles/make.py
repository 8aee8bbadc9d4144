"""Write a pickle of each kind of object, with what it is worth. Run it with a release installed: make.py OUT"""

import os
import pickle
import sys
import tempfile
from pathlib import Path

import dask
import dask.array
import numpy as np

import blocktensor as bt

tensor = bt.from_packed(np.arange(1.0, 21), 3, block_size=2)
lazy = tensor.lazy()
matrix = np.arange(12.0).reshape(3, 4) / 8
samples = np.sin(np.arange(40.0)).reshape(10, 4)


def trace():
    with bt.trace() as recorded:
        bt.sttsm(tensor, matrix, scheduler="threads")
    return recorded


def table():
    Path("returns.csv").write_text("date,a,b\n2020-01-31,1.5,2\n2020-02-29,3,4.5\n2020-03-31,2,1.25\n")
    return bt.read_table("returns.csv")


NUMBERS = {
    "tensor": lambda: tensor,
    "mode groups": lambda: bt.ttm(tensor, matrix, 0),
    "lazy": lambda: lazy,
    "random": lambda: bt.random(3, 4, 2, seed=0, lazy=True),
    "product": lambda: bt.sttsm(lazy, matrix),
    "verified product": lambda: bt.sttsm(lazy, matrix, verify=True),
    "gradient": lambda: bt.ttsv(lazy, matrix[1], keep=1),
    "arithmetic": lambda: 2 * lazy - lazy,
    "real part": lambda: (1j * lazy).imag.astype("float32"),
    "mapped": lambda: lazy.map(np.sqrt),
    "persisted": lambda: (lazy + lazy).persist(),
    "persisted by dask": lambda: dask.persist(lazy + lazy)[0],
    "reblocked": lambda: lazy.reblock(3),
    "taken": lambda: lazy.take([0, 2, 3]),
    "shuffled": lambda: lazy.take([3, 0]),
    "outer": lambda: bt.outer(lazy, bt.ttsv(lazy, matrix[1], keep=1)),
    "traced": lambda: lazy.trace(),
    "contracted": lambda: bt.contract(lazy, np.eye(4)),
    "moment": lambda: bt.moment(samples, 3, lazy=True),
    "cumulant": lambda: bt.cumulant(samples, 4, lazy=True),
    "from factors": lambda: bt.from_factors(np.ones(3), matrix.T, 3, lazy=True),
    "product of a moment": lambda: bt.sttsm(bt.moment(samples, 4, lazy=True), matrix[:2]),
    "product of a cumulant": lambda: bt.sttsm(bt.cumulant(samples, 4, lazy=True), matrix[:2]),
    "gradient of a moment": lambda: bt.ttsv(2 * bt.moment(samples, 4, lazy=True), matrix[1], keep=1),
    "values of a moment": lambda: bt.evaluate(bt.moment(samples, 4, lazy=True), matrix),
    "norm of a moment": lambda: bt.moment(samples, 3, lazy=True).norm(),
    "cumulant in pieces": lambda: bt.cumulant(dask.array.from_array(samples, (5, 4)), 4, lazy=True),
    "product in pieces": lambda: bt.sttsm(bt.moment(dask.array.from_array(samples, (5, 4)), 4, lazy=True), matrix[:1]),
    "over its limit": lambda: bt.sttsm(bt.moment(samples, 4, lazy=True, memory_limit="200kB"), matrix[:1]),
    "tensordot": lambda: bt.tensordot(lazy, lazy, 1),
    "function": lambda: bt.from_function(np.add, 2, 4, lazy=True),
    "packed": lambda: bt.from_packed(np.arange(21.0), 4, "s8", lazy=True),
    "blocks": lambda: bt.from_blocks(np.indices((3, 3)).sum(axis=0).__getitem__, (3, 3), lazy=True),
    "norm": lambda: lazy.norm(),
    "sum": lambda: lazy.sum(),
    "inner": lambda: lazy.inner(lazy),
    "entry": lambda: lazy[0, 1, 2],
    "slice": lambda: lazy[0],
    "block": lambda: lazy.block((0, 0, 1)),
    "evaluated": lambda: bt.evaluate(lazy, matrix),
    "equality": lambda: lazy == tensor,
    "norm plus one": lambda: lazy.norm() + 1,
}
in_pieces = dask.array.from_array(samples, (5, 4))
wide = np.cos(np.arange(60.0) ** 2).reshape(3, 20)
# Arithmetic on a value kept its graph, which names the functions of the tasks.
VALUES = {
    "entry": lambda: lazy[0, 1, 2],
    "block": lambda: lazy.block((0, 0, 1)),
    "evaluated": lambda: bt.evaluate(lazy, matrix, 1),
    "contracted": lambda: bt.contract(lazy, np.eye(4)).sum(),
    "sum of a cumulant": lambda: bt.cumulant(samples, 4, lazy=True).sum(),
    "sum under a limit": lambda: bt.cumulant(samples, 4, lazy=True).sum(memory_limit="50MB"),
    "sum in pieces": lambda: bt.cumulant(in_pieces, 4, lazy=True).sum(),
    "norm from pairs": lambda: bt.moment(wide, 5, lazy=True).norm(),
    "values of a cumulant": lambda: bt.evaluate(bt.cumulant(wide, 4, lazy=True), wide),
    "values in pieces": lambda: bt.evaluate(bt.moment(in_pieces, 4, lazy=True), matrix[:1]),
    "form in pieces": lambda: bt.ttsv(bt.moment(in_pieces, 4, lazy=True), matrix[1]),
    "form of a cumulant": lambda: bt.ttsv(2 * bt.cumulant(wide, 4, lazy=True), wide[0]),
}
NUMBERS |= {f"{name} plus one": lambda make=make: make() + 1 for name, make in VALUES.items()}
OTHERS = {
    "plan": lambda: bt.plan(3, 40, 20, scheduler="sync"),
    "cluster plan": lambda: bt.plan(3, 40, 20, workers=2, worker_memory="1GB"),
    "integrals": lambda: bt.Integrals(np.eye(2), bt.from_packed(np.arange(6.0), 4, "s8"), core_energy=0.5, electrons=2),
    "trace": trace,
    "table": table,
}

if __name__ == "__main__":
    out, found = Path(sys.argv[1]).resolve(), {}
    os.chdir(tempfile.mkdtemp())
    for name, make in (NUMBERS | OTHERS).items():
        try:
            made = make()
        except (AttributeError, TypeError):
            continue  # the release has no such feature
        pickled = pickle.dumps(made)
        computed = made.compute() if hasattr(made, "compute") else made
        found[name] = pickled, np.asarray(computed) if name in NUMBERS else None
    out.write_bytes(pickle.dumps(found))
