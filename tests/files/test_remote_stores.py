"""Stores at URLs. S3 is moto, on loopback."""

import os
import pickle
import shutil
import signal
import threading
import time
import uuid

import fsspec
import numpy as np
import pytest
from helpers import same_bits

import blocktensor as bt
from blocktensor._files import store
from blocktensor._files.generations import Draft
from blocktensor._files.place import Place
from blocktensor._storage.blocks import Blocks

pytestmark = pytest.mark.slow

OLD, NEW = bt.random(1, 5, 3, seed=0), bt.random(1, 5, 3, seed=1)
SECRET = "not-a-real-secret"


class Server:
    """`meddle(method, path, environ)` runs before each request, and may return a status to answer with."""

    def __init__(self, application):
        self.application, self.meddle, self.options = application, None, {}

    def __call__(self, environ, start):
        if status := self.meddle and self.meddle(environ["REQUEST_METHOD"], environ["PATH_INFO"], environ):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start(f"{status} No", [("Content-Length", "0")])
            return [b""]
        return self.application(environ, start)


@pytest.fixture(scope="module")
def server():
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    from werkzeug.serving import make_server

    server = Server(moto.DomainDispatcherApplication(moto.create_backend_app))
    listener = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
    server.options = {
        "endpoint_url": f"http://127.0.0.1:{listener.port}",
        "key": "dummy",
        "secret": SECRET,
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"proxies": {}},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        server.fs = fsspec.filesystem("s3", **server.options)
        server.fs.mkdir("bucket")
        yield server
    listener.shutdown()


@pytest.fixture
def s3(server):
    server.url = f"s3://bucket/{uuid.uuid4().hex}/A.zarr"
    yield server
    server.meddle = None


@pytest.fixture(params=["file", "memory", "s3"])
def anywhere(request, tmp_path):
    """A URL and its options."""
    if request.param == "s3":
        s3 = request.getfixturevalue("s3")
        return s3.url, s3.options
    return f"{request.param}://{tmp_path}/A.zarr", {}


def save(tensor, url, options, **more):
    tensor.save(url, storage_options=options, **more)


def load(url, options, **more):
    return bt.load(url, storage_options=options, **more)


def files(url, options):
    fs, root = fsspec.core.url_to_fs(url, **options)
    fs.invalidate_cache()
    return fs.find(root)


def whole(tensor):
    return Blocks.within(tensor._layout, tensor._data)


def is_commit(method, path):
    return method == "PUT" and path.endswith("A.zarr/zarr.json")


def test_odd_characters_touch_no_neighbour(anywhere):
    url, options = anywhere
    neighbour, odd = url.replace("A.zarr", "a1 é%20+#x.zarr"), url.replace("A.zarr", "a[1] é%20+#?.zar*")
    save(OLD, neighbour, options)
    save(OLD, odd, options)
    save(NEW, odd, options, overwrite=True)
    assert same_bits(load(odd, options), NEW)
    assert same_bits(load(neighbour, options), OLD)
    assert len(files(odd, options)) == len(files(neighbour, options))


@pytest.mark.parametrize("name", ["a::b.zarr", "../A.zarr", "A?versionId=1.zarr"])
def test_a_url_that_would_be_taken_for_another_is_refused(s3, name):
    with pytest.raises(ValueError, match="cannot be part of a name"):
        save(OLD, f"s3://bucket/x/{name}", s3.options)


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize(
    ("anywhere", "simultaneous"),
    [("file", False), ("memory", False), ("file", True), ("s3", True)],
    indirect=["anywhere"],
)
def test_of_two_saves_at_once_the_first_to_finish_stands(anywhere, simultaneous, replacing, monkeypatch):
    url, options = anywhere
    if replacing:
        save(2 * OLD, url, options)
    if simultaneous:
        check, rivals = Draft.check_unrivalled, [OLD]

        def check_and_be_overtaken(draft):
            check(draft)
            if rivals:
                save(rivals.pop(), url, options, overwrite=replacing)

        monkeypatch.setattr(Draft, "check_unrivalled", check_and_be_overtaken)
    with (
        pytest.raises(FileExistsError, match="another save"),
        store.saving(url, NEW._layout, NEW.dtype, replacing, options) as (writer, record),
    ):
        record(whole(NEW).spans, writer.finish(whole(NEW)))
        if not simultaneous:
            save(OLD, url, options, overwrite=replacing)
    assert same_bits(load(url, options), OLD)
    assert len(files(url, options)) == OLD.n_blocks + 4


def test_a_task_that_outlives_its_save_leaves_nothing(anywhere):
    url, options = anywhere
    with pytest.raises(KeyboardInterrupt), store.saving(url, NEW._layout, NEW.dtype, False, options) as (writer, _):
        raise KeyboardInterrupt
    for late in (lambda: writer.finish(whole(NEW)), lambda: writer.allocate(((0, 1),))):
        with pytest.raises(FileNotFoundError):
            late()
    assert not writer.place.info()


def test_a_killed_save_does_not_block_the_next(anywhere):
    url, options = anywhere
    killed = Draft(place := Place.of(url, options), 0, False)
    killed.begin()
    place.write(f"{killed.blocks}/c.0.0.0", b"half a chunk")
    with pytest.raises(ValueError, match="unfinished"):
        load(url, options)
    save(NEW, url, options)
    assert len(files(url, options)) == NEW.n_blocks + 4


def test_an_old_listing_hides_no_tensor(s3):
    folder = s3.url.removesuffix("/A.zarr")
    s3.fs.pipe_file(f"{folder}/notes", b"mine")
    s3.fs.ls(folder)
    save(OLD, s3.url, s3.options | {"skip_instance_cache": True})  # as another program would
    assert same_bits(load(s3.url, s3.options), OLD)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(NEW, s3.url, s3.options)


@pytest.mark.parametrize("interrupts", [1, 2])
def test_an_interrupted_commit_leaves_a_tensor(s3, interrupts):
    def interrupt(method, path, environ):
        for _ in range(interrupts * is_commit(method, path)):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.3)

    save(OLD, s3.url, s3.options)
    s3.meddle, handler = interrupt, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            save(NEW, s3.url, s3.options, overwrite=True)
    finally:
        time.sleep(0.4)
        signal.signal(signal.SIGINT, handler)
    loaded = load(s3.url, s3.options)
    assert same_bits(loaded, NEW) or same_bits(loaded, OLD)


def test_a_refused_commit_leaves_the_earlier_tensor(s3):
    save(OLD, s3.url, s3.options)
    before, s3.meddle = files(s3.url, s3.options), lambda method, path, _: is_commit(method, path) and 403
    with pytest.raises(PermissionError):
        save(NEW, s3.url, s3.options, overwrite=True)
    assert files(s3.url, s3.options) == before


def test_a_server_without_conditional_writes_is_served(s3):
    s3.meddle = lambda method, path, environ: "HTTP_IF_NONE_MATCH" in environ and 501
    save(OLD, s3.url, s3.options)
    assert same_bits(load(s3.url, s3.options), OLD)


def test_requests_for_chunks_overlap(s3):
    together = threading.Barrier(OLD.n_blocks, timeout=20)
    with store.saving(s3.url, OLD._layout, OLD.dtype, False, s3.options) as (writer, record):
        s3.meddle = lambda method, path, _: "/c." in path and together.wait() < 0
        record(whole(OLD).spans, writer.finish(whole(OLD)))
    store.Reader.open(s3.url, s3.options).fill(out := Blocks.empty(OLD._layout, whole(OLD).spans, OLD.dtype))
    assert not together.broken
    assert np.array_equal(out.buffers[0], OLD._data)


def test_workers_get_the_options_and_no_name_shows_them(s3, client):
    save(OLD, s3.url, s3.options)
    lazy = 2 * load(s3.url, s3.options, lazy=True)
    save(lazy, s3.url, s3.options, overwrite=True, scheduler=client)
    assert same_bits(load(s3.url, s3.options), 2 * OLD)
    with pytest.raises(ValueError, match="replaced after it was opened") as error:
        lazy.compute(scheduler="sync")
    assert SECRET not in f"{error.value} {lazy!r} {dict(lazy.__dask_graph__())}"


def test_a_cut_chunk_on_s3_is_damage(s3):
    save(OLD, s3.url, s3.options)
    s3.fs.pipe_file(next(name for name in files(s3.url, s3.options) if "/c." in name), b"")
    with pytest.raises(ValueError, match="cut short"):
        load(s3.url, s3.options)


def test_messages_leave_out_passwords():
    with pytest.raises(FileNotFoundError, match=r"at memory://host/A\.zarr\?\.\.\.;"):
        bt.load(f"memory://me:{SECRET}@host/A.zarr?token={SECRET}")


@pytest.mark.parametrize(
    ("cache", "anywhere"),
    [("filecache", "s3"), ("filecache", "file"), ("simplecache", "memory")],
    indirect=["anywhere"],
)
def test_a_cache_is_never_out_of_date_or_blamed_on_the_tensor(anywhere, cache, tmp_path):
    url, inner = anywhere
    options = {url.split(":")[0]: inner, cache: {"cache_storage": str(tmp_path / "cache")}}
    save(OLD, f"{cache}::{url}", options)
    assert same_bits(load(f"{cache}::{url}", options), OLD)
    save(NEW, url, inner, overwrite=True)
    assert same_bits(load(f"{cache}::{url}", options), NEW)
    for copy in (tmp_path / "cache").glob("?" * 64):
        copy.write_bytes(b"cut")
    assert same_bits(load(f"{cache}::{url}", options), NEW)


def test_threads_share_a_store_in_memory(tmp_path):
    (tensor := bt.random(3, 24, 12, seed=0)).save(url := f"memory://{tmp_path}/A.zarr")
    lazy = bt.load(url, lazy=True)
    for _ in range(5):
        assert same_bits((lazy + lazy * 2).compute(scheduler="threads", workers=4), tensor + tensor * 2)


def test_an_archive_is_read_but_never_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OLD.save("A.zarr")
    shutil.make_archive("all", "zip", base_dir="A.zarr")
    before = (tmp_path / "all.zip").read_bytes()
    with pytest.raises(ValueError, match="zip is only read"):
        save(NEW, "zip://A.zarr::all.zip", {"zip": {"mode": "w"}}, overwrite=True)
    assert (tmp_path / "all.zip").read_bytes() == before
    shipped = pickle.dumps(store.Reader.open("zip://A.zarr::all.zip"))
    monkeypatch.chdir("/")
    pickle.loads(shipped).fill(out := Blocks.empty(OLD._layout, whole(OLD).spans, OLD.dtype))
    assert np.array_equal(out.buffers[0], OLD._data)
