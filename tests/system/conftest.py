import os
import shutil
import subprocess
import sys

import pytest

from tests.system.hosts import Hosts, shell
from tests.system.images import build_images, download_wheels
from tests.system.projects import BUILT


@pytest.fixture
def root():
    if os.geteuid():
        pytest.skip("needs root")


@pytest.fixture
def hosts(root, tmp_path):
    if not all(map(shutil.which, ("ip", "nft"))):
        pytest.skip("needs iproute2 and nftables")
    hosts = Hosts(tmp_path, 3)
    yield hosts
    hosts.close()


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """And the images that a Compose project starts from."""
    if (
        not shutil.which("docker")
        or subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        pytest.skip("needs a Docker engine")
    if os.geteuid():
        pytest.skip("debootstrap needs root")
    folder = tmp_path_factory.mktemp("images")
    build_images(folder)
    download_wheels(folder / "wheels", sys.executable)
    yield folder / "wheels"
    for image in BUILT:
        shell(f"docker rmi --force {image}")
