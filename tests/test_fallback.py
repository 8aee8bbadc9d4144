"""Nobody runs on the NumPy kernel without knowing why, and what to do."""

import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import blocktensor as bt
from blocktensor import _native as native

pytestmark = pytest.mark.skipif(len(native.available()) == 1, reason="the C kernel was not built")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The source with no library beside it, and an installed copy that has one but is not yet on the path."""
    sources, library = tmp_path / "clone/blocktensor", Path(native._library()._name)
    installed = tmp_path / "site/blocktensor"
    for folder in (sources, installed):
        folder.mkdir(parents=True)
        for file in native._SOURCES.rglob("*.[ch]"):
            shutil.copy(file, folder)
    shutil.copy(library, installed)
    monkeypatch.delenv("BLOCKTENSOR_KERNEL", raising=False)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if not Path(entry, "blocktensor").exists()])
    monkeypatch.setattr(native, "_SOURCES", sources)
    monkeypatch.setattr(native, "_warned", False)
    native._library.cache_clear(), native.available.cache_clear()
    yield sources, installed / library.name
    native._library.cache_clear(), native.available.cache_clear()


def test_with_no_compiler_the_first_large_product_warns_once(clone, monkeypatch):
    monkeypatch.setattr(native, "SLOW_FLOPS", 1e5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bt.sttsm(bt.random(3, 4), np.ones((4, 4)), method="packed")
        assert not caught
        for _ in range(2):
            bt.sttsm(bt.random(3, 20), np.ones((20, 20)), method="packed")
    assert bt.kernel() == "numpy"
    assert [("GCC or Clang" in str(warning.message), warning.filename) for warning in caught] == [(True, __file__)]


def test_asking_for_numpy_silences_the_warning(clone, monkeypatch, recwarn):
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", "numpy")
    native.warn_if_slow(1e15)
    assert not recwarn.list


def test_inside_a_clone_the_installed_library_is_used(clone):
    sys.path.append(str(clone[1].parents[1]))
    assert bt.kernel() != "numpy" and native.fallback_reason() is None


@pytest.mark.parametrize("cause", ["another version", "does not load", "older source"])
def test_a_library_that_does_not_match_is_not_used(clone, cause, monkeypatch):
    sources, library = clone
    sys.path.append(str(library.parents[1]))
    if cause == "another version":
        (sources / "tile.h").write_text("/* edited */")
    elif cause == "does not load":
        library.write_bytes(b"built for another system")
    else:
        monkeypatch.setattr(native, "INTERFACE", native.INTERFACE + 1)
    assert bt.kernel() == "numpy" and cause in native.fallback_reason()
