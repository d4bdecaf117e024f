"""A key that a job gives overrides itself alone."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace as changed

from cednode.lab.bench import Bench, Setting
from cednode.methods import METHODS, Curvature, Schedule
from cednode.peer.plans.planner import Measured, make_plan
from cednode.peer.plans.survey import Survey
from cednode.results.choice import describe_choice
from tests.support import make_job

SIZE = 200
GAINS = ("beta", "gamma", "theta", "eta")
COMPRESSIONS = [
    *({"keep": keep} for keep in (1, 10, 90)),
    {"keep": 20, "values": "4bit"},
    {"kind": "randk", "keep": 20},
    *("sign", "qsgd", "none"),
]


@st.composite
def runs(draw, name="ced-ef"):
    """A job, and what its nodes have found at set-up."""
    method, choices = {"name": name}, {}
    if name == "ced-ef":
        method |= {"local_steps": draw(st.sampled_from([1, 4])), "lag": draw(st.integers(0, 2))}
        choices = {"on_peer_loss": draw(st.sampled_from(["stop", "evict"]))}
    job = make_job(
        topology={"graph": draw(st.sampled_from(["ring", "star", "complete"])), "nodes": 5},
        method=method,
        compression="none" if name == "ed" else draw(st.sampled_from(COMPRESSIONS)),
        tolerance=1e-6,
        **choices,
    )
    curvature = draw(st.builds(Curvature, *[st.floats(0.01, 100)] * 4, flattens=st.booleans()))
    spectrum = job.graph.spectral_gap, job.graph.spectral_width
    return job, Survey([], [], spectrum, curvature=curvature, stochastic=draw(st.booleans()))


def plan_of(job, survey, given, **keys):
    job = replace(job, method=replace(job.method, given=given, **keys))
    return make_plan(job, Measured(changed(survey, rule=job.rule()), SIZE))


@given(runs(), st.sets(st.sampled_from(["alpha", *GAINS]), min_size=1))
@settings(max_examples=150)
def test_writing_down_chosen_values_changes_nothing(run, keys):
    plan = plan_of(*run, {})
    assert plan_of(*run, {key: value for key, value in plan.parameters if key in keys}) == plan


@given(runs(), st.sets(st.sampled_from(["lr", *GAINS]), min_size=1))
def test_nor_does_writing_them_as_they_are_printed(run, keys):
    plan = plan_of(*run, {})
    chosen = dict(plan.parameters)
    values = chosen | {"lr": chosen["alpha"] * chosen["beta"]}
    found = plan_of(*run, {key: float(f"{values[key]:.4g}") for key in keys})
    assert dict(found.parameters) == pytest.approx(chosen, rel=1e-3)
    assert (found.schedule.kind, found.coding) == (plan.schedule.kind, plan.coding)


@given(st.sampled_from(sorted(METHODS.keys() - {"ced-ef"})).flatmap(runs), st.data())
def test_a_rival_keeps_its_other_parameters_too(run, data):
    chosen = plan_of(*run, {}).parameters
    assert plan_of(*run, dict([data.draw(st.sampled_from(chosen))])).parameters == chosen


@given(runs(), st.sampled_from(["alpha", *GAINS]), st.floats(0.51, 0.99))
def test_another_value_leaves_the_other_keys_as_they_were(run, key, factor):
    expected = dict(plan_of(*run, {}).parameters)
    expected[key] *= factor
    if key == "beta":  # the learning rate αβ stays
        expected["alpha"] /= factor
    assert dict(plan_of(*run, {key: expected[key]}).parameters) == pytest.approx(expected)


def bench_with(method, graph="star", keep=3):
    problem = {"kind": "least-squares", "synthetic": {"rows": 80, "features": 50}, "batch": "full"}
    topology, compression = {"graph": graph, "nodes": 5}, {"keep": keep}
    job = make_job(topology=topology, problem=problem, method=method, compression=compression)
    return Bench(job), Setting.of(job)


@pytest.mark.parametrize(("graph", "keep"), [("star", 3), ("ring", 8)])
@pytest.mark.parametrize(
    "method",
    [{"lr": 0.02}, {"alpha": 1}, {"gamma": 0.1}, {"theta": 1}, {"beta": 0.03}, {"eta": 0.5}],
)
def test_a_key_that_suits_the_safe_rule_converges_without_its_name(method, graph, keep):
    bench, setting = bench_with(method, graph, keep)
    *_, (_, x) = bench.run(setting, [0], 1200)
    assert bench.measure("error", x)[0] < 1e-3


@pytest.mark.parametrize("method", [{"theta": 1}, {"beta": 0.1}, {"eta": 0.8}])
def test_gains_that_are_too_bold_for_the_chosen_ones_get_the_safe_ones(method):
    bench, setting = bench_with(method)
    safe = replace(setting, method=replace(setting.method, rule="safe"))
    assert bench.parameters(setting) == bench.parameters(safe)


def test_a_named_rule_fits_its_other_values_to_those_given():
    bench, setting = bench_with({"rule": "fitted", "gamma": 0.25}, "complete")
    expected = {"gamma": 0.25, "theta": 8 * 0.06 / 0.25, "beta": 8 * 0.06 / 0.25 * 0.03, "eta": 0.3}
    assert {key: bench.parameters(setting)[key] for key in GAINS} == pytest.approx(expected)


def test_a_step_that_is_not_the_chosen_one_is_constant():
    bench = Bench(job := make_job())
    chosen = bench.parameters(Setting.of(job))["alpha"]
    same, other = (Setting.of(make_job(method={"alpha": each * chosen})) for each in (1, 0.99))
    assert bench.schedule(same) != Schedule() == bench.schedule(other)


@pytest.mark.parametrize("keys", [{}, {"lr": 0.01}, {"gamma": 0.2}, {"eta": 0.9}])
def test_what_auto_came_to_gives_the_same_plan_beside_any_key(keys):
    asked = make_job(method={"lag": "auto", **keys})
    bench = Bench(asked)
    plan = bench.overview.agents[0].plan
    printed = describe_choice(asked, bench.overview.agreed)["method"]
    assert None not in printed.values()
    assert Bench(make_job(method=keys | printed)).overview.agents[0].plan == plan
