"""Tensors on disk."""

import errno
import itertools
import json
import os
import subprocess

import numpy as np
import pytest
import zarr
from helpers import ROOT, assert_close, eventually, normal, same_bits, script, sorted_twin, times

import blocktensor as bt
from blocksched.atomic import replacing
from blocktensor._files import store

A = bt.random(3, 7, 3, seed=0)


@pytest.fixture
def path(tmp_path):
    A.save(tmp_path / "a [1].zarr")
    return tmp_path / "a [1].zarr"


def chunk(path, rank):
    return next(p for p in path.iterdir() if p.name.startswith("blocks")) / f"c.{rank}.0.0.0"


@pytest.mark.parametrize(
    "tensor",
    [
        bt.random(1, 5, 2),
        bt.random(4, 5, 2, dtype="complex64"),
        bt.random(2, 3, dtype="float32"),
        0 * A,
        bt.from_dense(sorted_twin(normal((3, 5, 3, 5)), [(0, 2), (1, 3)]), 2, symmetry=[(0, 2), (1, 3)]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("place", ["{}/t.zarr", "file://{}/t.zarr", "memory://{}/t.zarr"])
def test_round_trip(tmp_path, tensor, place):
    tensor.save(name := place.format(tmp_path))
    for loaded in (bt.load(name), bt.load(name, lazy=True).compute()):
        assert same_bits(loaded, tensor)
        assert (loaded.symmetry, loaded.dtype) == (tensor.symmetry, tensor.dtype)


def test_workers_read_and_write_their_own_blocks(path, scheduler):
    X, out = normal((9, 7)), path.with_name("c.zarr")
    bt.sttsm(bt.load(path, lazy=True), X, 2).save(out, scheduler=scheduler)
    assert_close(bt.load(out), times(A.to_dense(), X))


def test_a_tensor_can_replace_the_one_it_is_made_from(path):
    (2 * bt.load(path, lazy=True)).save(path, overwrite=True)
    assert same_bits(bt.load(path), 2 * A)
    assert len(list(path.iterdir())) == 3


def test_a_version_1_file_opens():
    tensor = bt.load(ROOT / "tests/data/version-1.zarr")
    assert tensor.to_packed().tolist() == list(range(1, 11))
    assert (tensor.shape, tensor.block_size) == ((3, 3, 3), 2)


def test_zarr_alone_reads_it(path):
    group = zarr.open_group(path, mode="r")
    stack = group[group.attrs["blocktensor"]["blocks"]]
    indices = sorted(itertools.combinations_with_replacement(range(3), 3), key=lambda index: index[::-1])
    assert (stack.shape, stack.chunks) == ((10, 3, 3, 3), (1, 3, 3, 3))
    padded = np.pad(A.to_dense(), (0, 2))
    for block, index in zip(stack[:], indices, strict=True):
        assert np.array_equal(block, padded[tuple(slice(3 * i, 3 * i + 3) for i in index)])


def flip(file, at):
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)


def edit(path, **facts):
    group = json.loads((path / "zarr.json").read_text())
    group["attributes"]["blocktensor"] |= facts
    (path / "zarr.json").write_text(json.dumps(group))


DAMAGE = {
    "missing": lambda path: chunk(path, 4).unlink(),
    "cut short": lambda path: chunk(path, 4).write_bytes(chunk(path, 4).read_bytes()[:-9]),
    "checksum": lambda path: flip(chunk(path, 0), 10),
    "fails its": lambda path: chunk(path, 1).write_bytes(chunk(path, 2).read_bytes()),
    "unfinished": lambda path: (path / "zarr.json").unlink(),
    "zarr.json is damaged": lambda path: (path / "zarr.json").write_text("{"),
    "does not match": lambda path: edit(path, shape=[8, 8, 8]),
    "upgrade": lambda path: edit(path, format_version=2),
}


@pytest.mark.parametrize("message", DAMAGE)
@pytest.mark.parametrize("lazy", [False, True])
def test_damage_is_an_error(path, message, lazy):
    DAMAGE[message](path)
    with pytest.raises(ValueError, match=message):
        bt.load(path, lazy=lazy).to_packed()


def test_nothing_is_replaced_unasked(path, tmp_path):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        (2 * A).save(path)
    (tmp_path / "notes").write_text("mine")
    for other in (tmp_path, tmp_path / "notes"):
        with pytest.raises(FileExistsError, match="never replaced"):
            A.save(other, overwrite=True)
    assert same_bits(bt.load(path), A)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_tensor_whole(path, monkeypatch):
    finish, calls = store.Writer.finish, itertools.count()

    def failing(self, blocks):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return finish(self, blocks)

    monkeypatch.setattr(store.Writer, "finish", failing)
    before = sorted(path.rglob("*"))
    with pytest.raises(OSError, match="No space"):
        bt.random(3, 9, 2, lazy=True).save(path, overwrite=True)
    assert sorted(path.rglob("*")) == before
    assert same_bits(bt.load(path), A)
    with pytest.raises(OSError, match="free"):
        bt.random(4, 20_000, lazy=True).save(path, overwrite=True)


@pytest.mark.slow
def test_a_killed_save_leaves_the_earlier_tensor_whole(path, tmp_path):
    source = """
        import sys, time, blocktensor as bt
        def entries(i, j, k):
            time.sleep(0.2)
            return i + j + k
        bt.from_function(entries, 3, 40, 4, lazy=True).save(sys.argv[1], overwrite=True, scheduler="sync")
    """
    chunks = len(list(path.rglob("c.*")))
    with subprocess.Popen([*script(tmp_path, source), path]) as saving:
        started = eventually(lambda: len(list(path.rglob("c.*"))) > chunks)
        saving.kill()
    assert started
    assert same_bits(bt.load(path), A)
    (2 * A).save(path, overwrite=True)
    assert len(list(path.iterdir())) == 3


@pytest.mark.parametrize("prefix", ["", "file://", "simplecache::file://"])
def test_a_link_is_followed_before_the_dots(tmp_path, prefix):
    (tmp_path / "scratch/run").mkdir(parents=True)
    (tmp_path / "run").symlink_to(tmp_path / "scratch/run")
    A.save(tmp_path / "A.zarr")
    (2 * A).save(tmp_path / "scratch/A.zarr")
    through = f"{prefix}{tmp_path}/run/../A.zarr"
    assert same_bits(bt.load(through), 2 * A)
    (3 * A).save(through, overwrite=True)
    assert same_bits(bt.load(tmp_path / "A.zarr"), A)
    assert same_bits(bt.load(tmp_path / "scratch/A.zarr"), 3 * A)


def test_replacing_a_tensor_keeps_its_permissions(path):
    def modes():
        return {(part.is_dir(), part.stat().st_mode & 0o777) for part in path.rglob("*")}

    for part in path.rglob("*"):
        part.chmod(0o770 if part.is_dir() else 0o660)
    (2 * A).save(path, overwrite=True)
    assert modes() == {(True, 0o770), (False, 0o660)}


def test_replacing_a_file_keeps_its_permissions_and_links(tmp_path):
    (file := tmp_path / "private").touch(0o640)
    (link := tmp_path / "link").symlink_to(file)
    with replacing(link) as draft:
        draft.write_text("new")
        assert draft.stat().st_mode & 0o077 == 0
    assert (link.is_symlink(), file.read_text(), file.stat().st_mode & 0o777) == (True, "new", 0o640)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileExistsError, match="pipe"), replacing(tmp_path / "pipe"):
        pass
