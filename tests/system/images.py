"""Images made from Debian's packages, so that the tests pull from no registry."""

import shlex
import shutil
import tomllib
from pathlib import Path

import numpy

from tests.system.hosts import shell

CHECKOUT = Path(__file__).resolve().parents[2]
BASE, PROMETHEUS = "cednode-test-base", "cednode-test-prometheus"


def bootstrap(root, packages, options=""):
    """A minimal Debian."""
    target = "'Identifier: Packages' 'Origin: Debian' 'Label: Debian'"
    found = shell(f"apt-get indextargets --format '$(CODENAME) $(REPO_URI)' {target}")
    suite, mirror = min(found.splitlines(), key=len).split()
    shell(f"debootstrap {options} --variant=minbase --include={packages} {suite} {root} {mirror}")


def build_images(folder):
    if not shell(f"docker images --quiet {BASE}"):
        bootstrap(folder / "base", "python3-pip")
        shell(f"tar c -C {folder}/base --exclude './var/cache/apt' . | docker import - {BASE}")
        shell(f"rm -r --one-file-system {folder}/base")
    # The paths are those of the official image.
    (context := folder / "prometheus").mkdir()
    shutil.copy(shutil.which("prometheus"), context)
    (context / "Dockerfile").write_text(
        f"FROM {BASE}\nCOPY prometheus /bin/\n"
        'CMD ["prometheus", "--config.file=/etc/prometheus/prometheus.yml", '
        '"--storage.tsdb.path=/prometheus"]\n'
    )
    shell(f"docker build --tag {PROMETHEUS} {context}")


def download_wheels(folder, python):
    """For the base image's Python, and the same NumPy as here, so that the bits are the same."""
    version = shell(f"docker run --rm --network none {BASE} python3 --version").split()[1]
    needs = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    wanted = shlex.join([f"--python-version={version}", *needs, f"numpy=={numpy.__version__}"])
    shell(f"{python} -m pip download -d {folder} --only-binary :all: {wanted}")
