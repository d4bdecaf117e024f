"""What `auto` has come to, as keys that repeat the run."""

from collections.abc import Sequence
from dataclasses import replace

from cednode.job import Job
from cednode.methods.attached.transforms import TRANSFORMS, in_effect
from cednode.peer.plans.choice import Choice
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages


def as_planned(job: Job, agreed: Sequence[bytes]) -> Job:
    """A job without `auto` that gives the same run."""
    if not (job.auto and (plan := stages.plan_in(agreed))):
        return job
    compression, transforms = job.compression, dict(job.method.transforms)
    if "keep" in job.auto:
        compression = replace(compression, keep=plan.coding.kept, values=plan.coding.values)
    if (chosen := in_effect(dict(plan.transforms))).keys() - {"gain"}:  # which it may depend on
        transforms |= {k: v if TRANSFORMS[k].limits else True for k, v in chosen.items()}
    unnamed = Choice(plan.cadence, compression, transforms).written_into(job)
    # Under a rule's name, the parameters that are left out would follow those that are given.
    rule = stages.result(Survey, agreed).rule
    if job.method.given and unnamed.rule() == rule:
        return unnamed
    return replace(unnamed, method=replace(unnamed.method, rule=rule))


def describe_choice(job: Job, agreed: Sequence[bytes]) -> dict[str, dict[str, object]]:
    """By section, the keys that take the place of `auto`."""
    if not job.auto:
        return {}
    planned, asked = as_planned(job, agreed), job.method.run_keys()
    found = planned.method.run_keys(job.auto)
    sections: dict[str, dict[str, object]] = {
        "method": {
            k: v for k, v in found.items() if k in ("rule", "timed_steps") or k not in asked
        },
        "compression": {
            key: getattr(planned.compression, key) for key in ("keep", "values") if key in job.auto
        },
    }
    return {name: section for name, section in sections.items() if section}
