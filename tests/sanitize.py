"""Run the tests of the C code under the address and undefined-behaviour sanitizers. It needs GCC on Linux.

    python tests/sanitize.py [arguments for pytest]

A copy of the package is built in a temporary folder, so the installed kernel stays as it is.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TESTS = [
    "product/test_kernels.py",
    "product/test_methods.py",
    "storage/test_conversions.py",
    "algebra/test_tensordot.py",
    "stats/test_moments.py",
]
FLAGS = [
    "-O1",
    "-g1",
    "-ffp-contract=fast",
    "-fsanitize=address,undefined",
    "-fno-sanitize-recover=all",
    "-Wall",
    "-Werror",
]
IS_SANITIZED = "from blocktensor import _native as n; assert b'__asan_init' in open(n._library()._name, 'rb').read()"


def main() -> int:
    compiler = os.environ.get("CC", "gcc")
    runtimes = [
        subprocess.check_output([compiler, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")  # the first must find the second's exceptions at start-up
    ]
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "blocktensor")
        shutil.copytree(ROOT / "blocktensor", package, ignore=shutil.ignore_patterns("*.so"))
        sources = map(str, package.rglob("*.c"))
        subprocess.run([compiler, *FLAGS, "-shared", "-fPIC", *sources, "-o", package / "_compiled.so"], check=True)
        environment = os.environ | {
            "LD_PRELOAD": " ".join(filter(os.path.exists, runtimes)),
            "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything at exit
            "PYTHONPATH": os.pathsep.join([folder, str(ROOT / "scheduler")]),
        }
        tests = sys.argv[1:] or [
            *(str(ROOT / "tests" / name) for name in TESTS),
            "-k",
            "not numpy and not panels and not promises",
        ]
        for arguments in (["-c", IS_SANITIZED], ["-m", "pytest", "-x", "--capture=sys", *tests]):
            if status := subprocess.run([sys.executable, *arguments], cwd=folder, env=environment).returncode:
                return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
