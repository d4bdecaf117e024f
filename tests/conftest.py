import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.cluster import Cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
threadpool_limits(1)


@pytest.fixture(scope="session")
def public():
    """The folder with the public files that docs/development.md lists."""
    if not (folder := os.environ.get("CEDNODE_PUBLIC_FILES")):
        pytest.skip("CEDNODE_PUBLIC_FILES does not name a folder with the public data files")
    return Path(folder).resolve()


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.close()
