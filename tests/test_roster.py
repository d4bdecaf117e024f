"""Invitations and revocations, without a running fleet."""

import itertools
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from msgspec.structs import replace

from cednode.daemon.links.tls import Identity, load_identity
from cednode.daemon.storage.roster_file import open_roster
from cednode.errors import BadInput, Revoked
from cednode.job import load_job
from cednode.job.statements import Invitation, Revocation
from cednode.peer.roster import Roster
from cednode.testbed.certs import Authority
from tests.gateways import Gateways, sign
from tests.support import cednode, refusal

STORED = Path(__file__).parent / "fixtures/roster-1"


@pytest.fixture
def fleet(cluster):
    return Gateways(cluster, ["ab", "bc"], hidden="c")


def roster_and_key(fleet, node="b"):
    job = load_job(fleet.job)
    roster = Roster(job, node, load_identity(job, node).has_authority_signed)
    return roster, Authority.load(job.tls).key


def test_statements_give_one_roster_in_any_order(fleet):
    _, key = roster_and_key(fleet)
    contents = [Invitation(n, ("a", "b"), 0, "") for n in "xy"] + [Revocation(n) for n in "ax"]
    for statements in itertools.permutations([sign(key, each) for each in contents]):
        roster, _ = roster_and_key(fleet)
        for statement in statements * 2:
            roster.take(statement)
        assert (roster.members, roster.neighbors("b")) == (["b", "c", "y"], ["c", "y"])
        assert roster.weight("y") == 1 / 3 and len(roster.statements) == 4


def test_an_invitation_expires_only_if_it_is_unused(fleet):
    roster, key = roster_and_key(fleet)
    invitation = [sign(key, Invitation("x", ("b",), 100, "digest"))]
    with pytest.raises(BadInput, match="expired unused on 1970-01-01 00:01"):
        roster.admit("x", invitation, "digest", 101)
    assert "x" not in roster.members
    roster.admit("x", invitation, "digest", 100)
    roster.admit("x", invitation, "digest", 1e12)
    assert roster.neighbors("b") == ["a", "c", "x"]


def test_what_is_refused_changes_nothing(fleet):
    roster, key = roster_and_key(fleet)
    sound, other_key = Invitation("x", ("b",), 100, "d"), ec.generate_private_key(ec.SECP256R1())
    signed = sign(key, sound)
    for node, statement, reason in [
        ("a", sign(key, replace(sound, node="a")), "the id a is in use"),
        ("y", signed, "not for this certificate of node 'y'"),
        ("x", sign(key, replace(sound, certificate="e")), "not for this certificate"),
        ("x", sign(key, replace(sound, via=("a",))), "other neighbors than b"),
        ("x", sign(key, replace(sound, via=("b", "q"))), "names 'q', which is no member"),
        ("x", sign(key, Revocation("x")), "not for this certificate"),
        ("x", sign(other_key, sound), "has not signed"),
        ("x", replace(signed, body=signed.body.replace(b"100", b"999")), "has not signed"),
        ("x", replace(signed, signature=b""), "has not signed"),
    ]:
        with pytest.raises(BadInput, match=reason):
            roster.admit(node, [statement], "d", 0)
    assert (list(roster.members), roster.statements) == (["a", "b", "c"], [])


def test_a_stored_roster_opens(fleet, tmp_path):
    job, identity = load_job(fleet.job), Identity((STORED / "ca.crt").read_bytes(), b"", b"")
    shutil.copy(STORED / "roster.json", tmp_path)
    assert open_roster(job, "b", identity, tmp_path).members == ["b", "c", "x"]
    with pytest.raises(Revoked):
        open_roster(job, "a", identity, tmp_path)
    with pytest.raises(BadInput, match=r"roster\.json does not fit .* has not signed it"):
        open_roster(job, "b", load_identity(job, "b"), tmp_path)


def test_an_invitation_is_the_same_job_without_the_others_affairs(cluster):
    problem = {"kind": "least-squares", "data": "a.csv", "test": "b.csv", "split": "sorted"}
    fleet = Gateways(cluster, ["ab"], problem=problem, method={"lr": 0.1})
    options = ["--budget", "5MB/d", "--metrics", "127.0.0.1:9", "--address", "shed.example:7001"]
    fleet.invite("007", "b", options=options)
    job, invited = load_job(fleet.job), load_job(fleet.files["007"])
    own = invited.with_own_data(Path("rows.csv"))
    assert (own.settings(), own.own_settings()) == (job.settings(), job.own_settings())
    assert not own.problem.is_split and own.problem.test is None
    host = invited.topology.hosts["007"]
    assert (str(host.listen), str(host.metrics)) == ("shed.example:7001", "127.0.0.1:9")
    assert str(invited.topology.budget("b", "007")) == "5MB/d"
    assert "of 007, as the neighbor of b" in cednode("check", invited.path).stdout
    assert "name this one's in --data" in refusal("join", fleet.files["007"], "--out", cluster.out)
    assert "cannot run node a" in refusal("run", invited.path, "--node", "a", "--out", cluster.out)


def test_commands_say_what_is_in_the_way(fleet):
    def invite(job=fleet.job, node="x", via="a"):
        return refusal("invite", job, "--node", node, "--via", via, "--to", fleet.folder / "x")

    assert "the id a is in use" in invite(node="A")
    assert "is no node id" in invite(node="../x")
    assert "c has no address" in invite(via="c")
    assert "did you mean 'a'" in invite(via="aa")
    assert "no authority to sign" in invite(fleet.rewrite("plain.yaml", tls=None))
    assert "`pace: own`" in invite(fleet.rewrite("rounds.yaml", pace=None, duration=None))
    assert "finish: average" in invite(fleet.rewrite("mean.yaml", finish="average"))
    assert not (fleet.folder / "x").exists()
    fleet.invite("x", "a")
    assert "no node answers to tell whether it is in use" in invite()
    assert "is an invitation" in invite(fleet.files["x"], node="y")
    assert "no invitation" in refusal("join", fleet.job, "--out", fleet.cluster.out)
    assert "did you mean 'x'" in refusal("revoke", fleet.job, "--node", "xx")
    assert "so x is not shut out" in cednode("revoke", fleet.job, "--node", "x", expect=4).stderr
    (fleet.folder / "certs/ca.key").unlink()
    assert "needs the authority's key" in invite(node="y")


@pytest.mark.parametrize("key", ["body", "signature", "authority", "certificate", "key"])
def test_a_damaged_invitation_is_refused_before_it_dials(fleet, key):
    fleet.invite("x", "a")
    before, found, after = (file := fleet.files["x"]).read_text().partition(f"{key}: ")
    file.write_text(before + found + after[:40] + after[44:])
    assert "copy the file again" in refusal("join", file, "--out", fleet.cluster.out)
