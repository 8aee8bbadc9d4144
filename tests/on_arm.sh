#!/usr/bin/env bash
# Builds the C kernel for aarch64, and runs its tests under emulation on an x86 machine with Debian. Run it as root, after
#     apt-get install gcc-aarch64-linux-gnu mmdebstrap qemu-user
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Debian's Python for aarch64, from the sources that this machine uses, and the wheels for it.
. /etc/os-release
sources=$(ls /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources 2>/dev/null | head -n 1 || true)
mmdebstrap --quiet --variant=extract --architectures=arm64 --include=python3,libstdc++6 \
    "$VERSION_CODENAME" "$work/root" "$sources"
arm_python() { qemu-aarch64 -L "$work/root" "$work/root/usr/bin/python3" "$@"; }
version=$(arm_python -c 'import sysconfig; print(sysconfig.get_python_version())')
python3 -m pip install --quiet --target "$work/site" --python-version "$version" --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    $(python3 tests/requirements.py) hypothesis pytest

cp -r blocktensor scheduler/blocksched "$work/site"
find "$work/site/blocktensor" -name '*.so' -delete
aarch64-linux-gnu-gcc -O3 -ffp-contract=fast -pthread -shared -fPIC $(find blocktensor -name '*.c') \
    -o "$work/site/blocktensor/_compiled.so"

cp -r tests "$work/tests"
ln -s site/blocktensor "$work/blocktensor"  # some tests read the C files
cd "$work"
export PYTHONPATH="$work/site:$work/tests"
arm_python -c 'import platform, blocktensor as bt; assert (platform.machine(), bt.kernel()) == ("aarch64", "portable")'
arm_python -m pytest -q tests/product/test_kernels.py tests/product/test_methods.py tests/storage/test_conversions.py \
    tests/run/test_teams.py::test_the_bits_do_not_depend_on_the_team \
    -k 'not numpy and not panels and not promises'
