"""What is installed, and what imports what."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, run_script

import blocktensor as bt

pytestmark = pytest.mark.slow


def built(kind, source, environment):
    script = f"from setuptools import build_meta; build_meta.build_{kind}('dist')"
    subprocess.run([sys.executable, "-c", script], cwd=source, env=environment, check=True, capture_output=True)
    return next(source.glob("dist/*"))


def git_url(source):
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit --message source"):
        subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(("kind", "compiler"), [("wheel", True), ("sdist", True), ("git", False)])
def test_an_installed_package_runs_outside_the_checkout(tmp_path, kind, compiler):
    source, site, home = tmp_path / "source", tmp_path / "site", tmp_path / "home"
    for folder in ("blocktensor", "scheduler"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "README.md", "MANIFEST.in", ".gitignore"):
        shutil.copy(ROOT / name, source)
    (quick := tmp_path / "cc").write_text('#!/bin/sh\nexec cc "$@" -O0\n')  # optimizing takes half a minute
    quick.chmod(0o755)
    environment = os.environ | {"CC": str(quick) if compiler else "false"}
    package = git_url(source) if kind == "git" else built(kind, source, environment)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--no-compile"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site, package]
    subprocess.run(install, env=environment, check=True, capture_output=True)
    assert {p.relative_to(site) for p in site.glob("blocktensor/**/*.py")} == {
        p.relative_to(ROOT) for p in ROOT.glob("blocktensor/**/*.py")
    }
    home.mkdir()
    (home / "scheduler.py").write_text("raise SystemExit('the user has one too')")
    program = """
        import blocksched, blocktensor as bt
        if __name__ == "__main__":
            C = bt.sttsm(bt.from_packed([1, 2, 3], 2), [[1, 1]], method="packed", scheduler="processes", workers=1)
            print(C[0, 0], bt.kernel(), bt.__file__, blocksched.__file__, sep="\\n")
    """
    result = run_script(home, program, env=os.environ | {"PYTHONPATH": str(site)})
    assert result.returncode == 0, result.stderr
    value, kernel, *files = result.stdout.splitlines()
    assert (value, kernel) == ("8.0", bt.kernel() if compiler else "numpy")
    assert all(file.startswith(str(site)) for file in files)


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = run_script(tmp_path, "import sys, blocktensor; print(*sys.modules)").stdout.split()
    assert "blocktensor" in loaded
    assert not {"dask", "distributed", "zarr", "matplotlib", "networkx", "click"} & set(loaded)


@pytest.mark.parametrize(
    ("folder", "banned"),
    [
        ("scheduler/blocksched", "blocktensor"),
        ("blocktensor/_storage", "dask"),
        ("blocktensor/_product/kernels", "dask"),
    ],
)
def test_layers(folder, banned):
    sources = [path.read_text() for path in (ROOT / folder).rglob("*.py")]
    assert sources
    assert not any(re.search(rf"^\s*(from|import) {banned}\b", source, re.M) for source in sources)
