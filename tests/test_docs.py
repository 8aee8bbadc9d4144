"""The examples run, and the docs are true."""

import doctest
import importlib.util
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import blocktensor as bt

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def succeeds(command, folder):
    result = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature(parameters)).replace("'", '"')
    text = re.sub(r"scheduler=None, workers=None, memory_limit=None, (.*)progress=None", r"\1**run", text)
    return function.__name__ + text.replace("*, **", "**")


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_example(example, tmp_path):
    if "import torch" in example.read_text() and not importlib.util.find_spec("torch"):
        pytest.skip("PyTorch is not installed")
    printed = succeeds([sys.executable, example], tmp_path)
    assert printed
    assert all((tmp_path / name).exists() for name in re.findall(r"[\w/]+\.(?:png|csv)", printed))


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda path: path.name)
@pytest.mark.slow
def test_code_blocks(page, tmp_path):
    assert set(re.findall(r"^```(\w+)", page.read_text(), re.M)) <= {"sh", "python"}
    commands = blocks(page, "sh")
    for target in re.findall(r"^make (\w+)", commands, re.M):  # these would run the tests again
        succeeds(["make", "--dry-run", target], ROOT)
    succeeds(["sh", "-ec", re.sub(r"^make .*", "", commands, flags=re.M)], tmp_path)
    (tmp_path / "page.py").write_text(blocks(page, "python"))
    succeeds([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


def test_the_reference_is_complete_and_current():
    reference = (ROOT / "docs/api.md").read_text()
    for name in set(bt.__all__) - {"__version__"}:
        public = getattr(bt, name)
        assert f"`{signature(public) if inspect.isfunction(public) else name}`" in reference


@pytest.mark.parametrize("name", [name for name in bt.__all__ if inspect.isfunction(getattr(bt, name))])
def test_every_public_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(getattr(bt, name).__doc__, dict(vars(bt)), name, None, None)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried > failed == 0


@pytest.mark.parametrize("name", ["cost", "_advice"])
def test_docstring_examples(name):
    failed, tried = doctest.testmod(importlib.import_module(f"blocktensor.{name}"), extraglobs=vars(bt))
    assert tried > failed == 0


@pytest.mark.slow
def test_the_benchmarks_run_at_other_sizes(tmp_path):
    parts = ["peers", "methods", "large", "--case", "3,21,10", "--rounds", "1", "--dense-only"]
    assert succeeds([sys.executable, ROOT / "benchmarks/run.py", *parts], tmp_path).count("| 3, 21, 10 |") == 4
    assert "| 4, 20 |" in succeeds([sys.executable, ROOT / "benchmarks/out_of_core.py", ".", "-n", "20"], tmp_path)


@pytest.mark.slow
def test_the_time_model_can_be_fitted(tmp_path):
    printed = succeeds([sys.executable, ROOT / "benchmarks/fit_time_model.py", "--shapes", "1"], tmp_path)
    assert "one pass" in printed
