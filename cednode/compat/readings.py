"""Data files as the release read them that began a stored run."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from cednode.errors import BadInput
from cednode.problems.sources import Spec
from cednode.problems.spec import ProblemSpec

log = logging.getLogger(__name__)

T = TypeVar("T")


def load_as_stored(spec: Spec, load: Callable[[Spec], T], is_as_stored: Callable[[T], bool]) -> T:
    """For a run that resumes. It may have begun when files were read more literally."""
    failure = None
    try:
        if is_as_stored(found := load(spec)):
            return found
    except BadInput as error:
        failure = error
    if isinstance(spec, ProblemSpec) and isinstance(spec.data, Path):
        for reading in replace(spec.reading, is_early=True), replace(spec.reading, is_literal=True):
            with suppress(BadInput):
                if is_as_stored(earlier := load(replace(spec, reading=reading))):
                    log.warning(
                        "the run goes on with its data as it first read them; a new run would "
                        "read headers, units, times, missing values and formats better"
                    )
                    return earlier
    if failure:
        raise failure
    return found
