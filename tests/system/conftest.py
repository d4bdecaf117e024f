import os
import shutil

import pytest

from tests.system.hosts import Hosts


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
