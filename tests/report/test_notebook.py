"""What a notebook shows."""

import os
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import pytest
from helpers import ROOT

import blocktensor as bt

pytestmark = pytest.mark.slow


def test_the_tour_shows_pictures_and_views_in_a_fresh_kernel(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        shown = [kind for output in cell.outputs for kind in output.get("data", ()) if kind != "text/plain"]
        assert shown == ["image/png" if cell.source.endswith("visualize()") else "text/html"], cell.source


@pytest.mark.parametrize(
    ("tensor", "blocks", "faces"),
    [
        (bt.random(1, 10, 4), "3 of 3", 3),
        (bt.random(2, 10, 3), "10 of 16", 10),
        (bt.random(3, 4, 2), "4 of 8", 9),  # 000, 001, 011 and 111, of which three faces are covered
        (bt.random(3, 4, 2, symmetry=((0, 1), (2,))), "6 of 8", 11),
    ],
)
def test_a_tensors_view_draws_its_stored_blocks(tensor, blocks, faces):
    view = ET.fromstring(tensor._repr_html_())
    assert blocks in view.itertext()
    assert sum(face.get("fill") != "none" for face in view.iter("polygon")) == faces


def test_the_view_of_a_huge_lazy_tensor_is_short():
    assert len(bt.random(4, 4000, 8, lazy=True)._repr_html_()) < 20_000
