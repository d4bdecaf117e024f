"""The manifests on a real API server, with the very commands of docs/deployment.md."""

import base64
import re
import shutil
import uuid

import pytest
import yaml

from tests.cluster import Cluster, wait_for
from tests.long.kubernetes import PROGRAMS, ControlPlane
from tests.system.images import CHECKOUT
from tests.test_deployed_fleet import NODES, fleet, following

_SECTION = (CHECKOUT / "docs/deployment.md").read_text().partition("### Kubernetes")[2]
APPLY, CORRECT, *_ = re.findall(r"```sh\n(.*?)```", _SECTION, re.DOTALL)
DEPLOY = CORRECT.splitlines(keepends=True)[0]

FINITE, ENDLESS = {"duration": "1h"}, {"duration": "forever"}


@pytest.fixture(scope="module")
def control_plane(tmp_path_factory):
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}; docs/deployment.md says how to get them")
    cluster = Cluster(tmp_path_factory.mktemp("kubernetes"))
    try:
        yield ControlPlane(cluster)
    finally:
        cluster.close()


@pytest.fixture
def kube(control_plane):
    """In a new namespace, which admits only pods of the strictest standard."""
    name = uuid.uuid4().hex
    strict = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    control_plane.create("Namespace", name, strict)
    control_plane.use(name)
    for number in range(2 * len(NODES)):
        volume = {
            "capacity": {"storage": "10Gi"},
            "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": f"/never-mounted/{name}/{number}"},
        }
        control_plane.create("PersistentVolume", f"{name}-{number}", spec=volume)
    return control_plane


def bound_claims(kube):
    claims = kube.get("persistentvolumeclaims")
    assert not any("deletionTimestamp" in claim["metadata"] for claim in claims)
    return all(claim["status"]["phase"] == "Bound" for claim in claims) and {
        claim["metadata"]["name"]: (claim["metadata"]["uid"], claim["spec"]["volumeName"])
        for claim in claims
    }


def pods(kube, unlike=()):
    """By their ids, once each node has just one, and none of those is left."""

    def settled():
        found = {pod["metadata"]["uid"]: pod for pod in kube.get("pods")}
        owners = [pod["metadata"]["labels"]["app.kubernetes.io/instance"] for pod in found.values()]
        is_whole = sorted(owners) == [f"node-{node}" for node in NODES]
        return is_whole and found.keys().isdisjoint(unlike) and found

    return wait_for(settled)


def mounted(pods):
    volumes = (volume for pod in pods.values() for volume in pod["spec"]["volumes"])
    return {
        v["persistentVolumeClaim"]["claimName"] for v in volumes if "persistentVolumeClaim" in v
    }


def rates(kube):
    jobs = (base64.b64decode(secret["data"]["file-0"]) for secret in kube.get("secrets"))
    return {yaml.safe_load(job)["method"]["lr"] for job in jobs}


@pytest.mark.parametrize(
    ("first", "second", "commands", "owner"),
    [
        (FINITE, FINITE, CORRECT, "Job"),
        (ENDLESS, ENDLESS, CORRECT, "ReplicaSet"),
        (ENDLESS, ENDLESS, DEPLOY + APPLY, "ReplicaSet"),
        (FINITE, ENDLESS, CORRECT, "ReplicaSet"),
        (ENDLESS, FINITE, CORRECT, "Job"),
    ],
    ids=["finite", "endless", "endless in two lines", "to endless", "to finite"],
)
def test_a_corrected_job_gets_new_pods_on_the_same_volumes(
    kube, tmp_path, first, second, commands, owner
):
    fleet(tmp_path, method={"lr": 10}, **first)
    kube.run(DEPLOY + APPLY, cwd=tmp_path)
    before, claims = pods(kube), wait_for(lambda: bound_claims(kube))
    assert (len(claims), rates(kube)) == (len(NODES), {10})
    fleet(tmp_path, method={"lr": 0.1}, **second)
    kube.run(commands, cwd=tmp_path)
    after = pods(kube, unlike=before)
    assert rates(kube) == {0.1}
    assert bound_claims(kube) == claims
    assert mounted(after) == claims.keys()
    assert {pod["metadata"]["ownerReferences"][0]["kind"] for pod in after.values()} == {owner}


def test_a_job_that_is_not_deleted_first_refuses_the_correction(kube, tmp_path):
    fleet(tmp_path, method={"lr": 10}, **FINITE)
    kube.run(DEPLOY + APPLY + "kubectl apply --dry-run=server -f DIR/fetch/", cwd=tmp_path)
    fleet(tmp_path, method={"lr": 0.1}, **FINITE)
    refused = kube.attempt(DEPLOY + APPLY, cwd=tmp_path)
    assert refused.returncode and "field is immutable" in refused.stderr


def test_pods_mount_the_volumes_of_their_logs(kube, tmp_path):
    following(tmp_path, "logs/{node}/*.csv")
    kube.run(DEPLOY + "kubectl apply -f DIR/claims/\n" + APPLY, cwd=tmp_path)
    claims = wait_for(lambda: bound_claims(kube))
    assert mounted(pods(kube)) == claims.keys()
    assert len(claims) == 2 * len(NODES)


def test_deploying_the_same_job_again_restarts_nothing(kube, tmp_path):
    fleet(tmp_path)
    kube.run((DEPLOY + APPLY) * 2, cwd=tmp_path)
    assert [each["metadata"]["generation"] for each in kube.get("deployments")] == [1] * len(NODES)


def test_deleting_the_manifests_does_take_the_volumes(kube, tmp_path):
    """Which is why the page warns of it, and shows that this server would let them go."""
    fleet(tmp_path, **FINITE)
    kube.run(DEPLOY + APPLY, cwd=tmp_path)
    wait_for(lambda: bound_claims(kube))
    kube.run("kubectl delete -f DIR/nodes/", cwd=tmp_path)
    assert not kube.get("persistentvolumeclaims")
