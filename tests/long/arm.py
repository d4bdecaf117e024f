"""A copy of the checkout with a 64-bit ARM Python under qemu-user. As a program, it runs the tests.

python -m tests.long.arm [PYTEST'S ARGUMENTS]
"""

import os
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import requires

from tests.system.hosts import shell
from tests.system.images import CHECKOUT, bootstrap

HOME = CHECKOUT / "build/arm"
PYTHON, COPY = HOME / "env/bin/python", HOME / "checkout"
PROGRAMS = "qemu-aarch64", "aarch64-linux-gnu-gcc", "debootstrap"

_ROOT = HOME / "root"


def prepare():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    if not PYTHON.exists():
        _install(project["project"])
    shell(f"rm -rf {COPY} && mkdir {COPY}")
    shell(f"cd {CHECKOUT} && git ls-files -z | xargs -0 cp --parents -t {COPY}")
    (kernel,) = project["tool"]["setuptools"]["ext-modules"]
    (headers,) = _ROOT.glob("usr/include/python3*")
    flags = [*kernel["extra-compile-args"], f"-I{headers}", f"-idirafter{headers.parent}"]
    shell(
        f"cd {COPY} && aarch64-linux-gnu-gcc -shared -fPIC {shlex.join(flags + kernel['sources'])} "
        "-o cednode/kernel/loops.abi3.so"
    )


def _install(project):
    HOME.mkdir(parents=True, exist_ok=True)
    bootstrap(_ROOT, "python3,libpython3-dev,libstdc++6", "--arch=arm64 --download-only")
    shell(f"for each in {_ROOT}/var/cache/apt/archives/*.deb; do dpkg -x $each {_ROOT}; done")
    interpreter = (_ROOT / "usr/bin/python3").resolve()
    packages = HOME / "env/lib" / interpreter.name / "site-packages"
    needs = project["dependencies"] + project["optional-dependencies"]["test"]
    shell(
        f"{sys.executable} -m pip install --target {packages} --only-binary :all: "
        f"--python-version {interpreter.name.removeprefix('python')} {shlex.join(needs)} "
        "--platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64"
    )
    (packages / "checkout.pth").write_text(str(COPY))
    (packages / "cednode.dist-info").mkdir()  # `deploy` reads its requirements there
    (packages / "cednode.dist-info/METADATA").write_text(
        "Name: cednode\n" + "".join(f"Requires-Dist: {each}\n" for each in requires("cednode"))
    )
    (HOME / "env/pyvenv.cfg").write_text(
        f"home = {interpreter.parent}\ninclude-system-site-packages = false\n"
    )
    # With itself as `sys.executable`, the processes that it starts are emulated too.
    PYTHON.parent.mkdir(exist_ok=True)
    PYTHON.write_text(f'#!/bin/sh\nexec qemu-aarch64 -L {_ROOT} -0 {PYTHON} {interpreter} "$@"\n')
    PYTHON.chmod(0o755)


if __name__ == "__main__":
    prepare()
    os.environ["CEDNODE_TEST_SLOWNESS"] = "10"
    sys.exit(subprocess.call([PYTHON, "-m", "pytest", *sys.argv[1:]], cwd=COPY))
