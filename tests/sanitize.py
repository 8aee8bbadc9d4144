"""Run the tests of the C code under sanitizers. It needs GCC on Linux.

    python tests/sanitize.py address [arguments for pytest]     addresses and undefined behaviour
    python tests/sanitize.py thread [arguments for pytest]      races within and between teams

A copy of the package is built in a temporary folder, so the installed kernel stays as it is.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
FLAGS = ["-O1", "-g1", "-ffp-contract=fast", "-pthread", "-fno-sanitize-recover=all", "-Wall", "-Werror"]


class Sanitizer(NamedTuple):
    checks: str
    runtime: str
    tests: list[str]
    selected: str
    launcher: list[str]


SANITIZERS = {
    "address": Sanitizer(
        "address,undefined",
        "asan",
        [
            "product/test_kernels.py",
            "product/test_methods.py",
            "storage/test_conversions.py",
            "files/test_packed_integrals.py::test_there_and_back",
            "product/test_matrix_for_each_mode.py::test_integrals_slab_by_slab[matrices0-3]",
            "algebra/test_tensordot.py",
            "stats/test_moments.py",
            "run/test_teams.py::test_the_bits_do_not_depend_on_the_team",
        ],
        "not numpy and not panels and not promises",
        [],
    ),
    "thread": Sanitizer(
        "thread",
        "tsan",
        ["run/test_teams.py", "product/test_methods.py"],
        "(bits or together or packed_serves) and not numpy",
        ["setarch", "--addr-no-randomize"],  # its shadow memory needs the addresses that recent kernels randomize
    ),
}
OPTIONS = {
    "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything at exit
    "TSAN_OPTIONS": "halt_on_error=1 ignore_noninstrumented_modules=1",
}


def main(sanitizer: Sanitizer, chosen: list[str]) -> int:
    compiler = os.environ.get("CC", "gcc")
    runtimes = [
        subprocess.check_output([compiler, f"-print-file-name={name}"], text=True).strip()
        for name in (f"lib{sanitizer.runtime}.so", "libstdc++.so")  # the first must find the second's exceptions
    ]
    is_sanitized = (
        "from blocktensor import _native as n; "
        f"assert b'__{sanitizer.runtime}_init' in open(n._library()._name, 'rb').read()"
    )
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "blocktensor")
        shutil.copytree(ROOT / "blocktensor", package, ignore=shutil.ignore_patterns("*.so"))
        build = [compiler, *FLAGS, f"-fsanitize={sanitizer.checks}", "-shared", "-fPIC", *package.rglob("*.c")]
        subprocess.run([*build, "-o", package / "_compiled.so"], check=True)
        preloaded = f"LD_PRELOAD={' '.join(filter(os.path.exists, runtimes))}"
        environment = os.environ | OPTIONS | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT / "scheduler")])}
        tests = chosen or [*(str(ROOT / "tests" / name) for name in sanitizer.tests), "-k", sanitizer.selected]
        for arguments in (["-c", is_sanitized], ["-m", "pytest", "-x", "--capture=sys", *tests]):
            command = [*sanitizer.launcher, "env", preloaded, sys.executable, *arguments]
            if status := subprocess.run(command, cwd=folder, env=environment).returncode:
                return status
    return 0


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in SANITIZERS:
        sys.exit(__doc__)
    sys.exit(main(SANITIZERS[sys.argv[1]], sys.argv[2:]))
