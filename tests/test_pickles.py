"""What each release pickled opens, and is worth the same. data/pickles/make.py wrote the samples."""

import pickle
from pathlib import Path

import numpy as np
import pytest

SAMPLES = {
    (file.stem, name): sample
    for file in sorted(Path(__file__).parent.glob("data/pickles/*.pickle"))
    for name, sample in pickle.loads(file.read_bytes()).items()
}
NUMBERS = [key for key, (_, expected) in SAMPLES.items() if expected is not None]
RELEASES = ["e263998", "318c6cb", "d4b8bb4", "2bf0f48", "cb1e9dc"]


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
