"""What each release pickled opens, and is worth the same. data/pickles/make.py wrote the samples."""

import io
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

import blocktensor as bt

SAMPLES = {
    (file.stem, name): sample
    for file in sorted(Path(__file__).parent.glob("data/pickles/*.pickle"))
    for name, sample in pickle.loads(file.read_bytes()).items()
}
NUMBERS = [key for key, (_, expected) in SAMPLES.items() if expected is not None]
RELEASES = ["e263998", "318c6cb", "d4b8bb4", "2bf0f48", "cb1e9dc", "cde9665"]


def opened(release, name):
    return pickle.loads(SAMPLES[release, name][0])


@pytest.mark.parametrize(("release", "name"), NUMBERS)
def test_tensors_and_values(release, name):
    found = opened(release, name)
    computed = found.compute() if hasattr(found, "compute") else found
    np.testing.assert_allclose(np.asarray(computed), SAMPLES[release, name][1], atol=1e-12)


@pytest.mark.parametrize("release", RELEASES)
def test_plans_traces_and_tables(release):
    assert "order 3, n = 40, p = 20" in repr(opened(release, "plan"))
    assert opened(release, "plan").flops > 0
    assert "write" in {record.kind for record in opened(release, "trace").records}
    assert "tasks" in repr(opened(release, "trace"))
    assert opened(release, "table").values[1].tolist() == [3, 4.5]


@pytest.mark.parametrize("release", RELEASES[1:])
def test_cluster_plans_and_integrals(release):
    assert "2 workers" in repr(opened(release, "cluster plan"))
    assert opened(release, "integrals").core_energy == 0.5


TODAY = runpy.run_path(str(Path(__file__).parent / "data/pickles/make.py"))["NUMBERS"]
NAMED = {"blocktensor._pickles.calls", "blocktensor._tensors.classes", "blocktensor._storage.layout"}
"""The two functions that open a list of calls, and a tensor in memory with its layout."""


class OnlyPublicCalls(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("block") or (module in NAMED and name != "LazyBlockTensor"), (module, name)
        return super().find_class(module, name)


def reopened(made):
    return OnlyPublicCalls(io.BytesIO(pickle.dumps(made))).load()


def worth(made):
    return np.asarray(made.compute() if hasattr(made, "compute") else made)


@pytest.mark.parametrize("name", TODAY)
def test_a_new_pickle_names_no_private_code(name):
    made = TODAY[name]()
    np.testing.assert_allclose(worth(reopened(reopened(made))), worth(made), atol=1e-12)


@pytest.mark.parametrize(("release", "name"), [key for key in NUMBERS if key[0] in ("e263998", "cb1e9dc")])
def test_an_old_pickle_can_be_pickled_again(release, name):
    again = pickle.loads(pickle.dumps(opened(release, name)))
    np.testing.assert_allclose(worth(again), SAMPLES[release, name][1], atol=1e-12)


def test_a_pickle_keeps_what_the_arguments_were():
    rng, indices, X = np.random.default_rng(), [2, 0], np.ones((2, 2))
    lazy = bt.sttsm((bt.random(3, 4, seed=rng, lazy=True) + bt.random(3, 4, lazy=True)).take(indices), X)
    expected = worth(lazy)
    rng.random(), indices.reverse(), X.fill(2)
    np.testing.assert_allclose(worth(reopened(lazy)), expected)


@pytest.mark.parametrize("name", ["A.zarr", "A.npy"])
def test_a_pickle_of_a_file_notices_that_it_was_replaced(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    bt.random(3, 4, seed=0).save(name)
    lazy = 2 * bt.load(name, lazy=True)
    monkeypatch.chdir(tmp_path.parent)
    assert reopened(lazy).compute() == 2 * bt.random(3, 4, seed=0)
    bt.random(3, 4, seed=1).save(tmp_path / name, overwrite=True)
    stale = reopened(lazy)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        stale.compute()
