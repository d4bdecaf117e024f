"""The checks that authors can call pass our own classes, and name each kind of mistake."""

import pytest

from cednode.compress import COMPRESSORS
from cednode.methods import METHODS
from cednode.testing import check_compressor, check_method
from tests import outside


@pytest.mark.parametrize("kind", [*METHODS.values(), outside.Clipped, outside.Rebinding])
def test_a_sound_method_passes(kind):
    check_method(kind)


@pytest.mark.parametrize("kind", [*COMPRESSORS.values(), outside.Threshold])
def test_a_sound_compressor_passes(kind):
    check_compressor(kind)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (outside.Forgetful, "`state` lacks an array"),
        (outside.FalselyEntrywise, "remove is_entrywise"),
        (outside.Deaf, "ignores a given alpha"),
        (outside.Uphill, "distance to the optimum went from 1 to"),
        (outside.Broken, r"absorb\(\) failed at .*outside.py"),
    ],
)
def test_a_methods_mistake_is_named(kind, cause):
    with pytest.raises(AssertionError, match=f"^tests.outside:{kind.__name__}: .*{cause}"):
        check_method(kind)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (outside.Boastful, "more than 1 − delta"),
        (outside.Long, "payload_bytes allows 5"),
        (outside.Moody, "keep nothing between calls"),
        (outside.FalselyFixed, "its length is not fixed"),
    ],
)
def test_a_compressors_mistake_is_named(kind, cause):
    with pytest.raises(AssertionError, match=f"^tests.outside:{kind.__name__}: .*{cause}"):
        check_compressor(kind)


def test_keys_reach_the_class():
    with pytest.raises(AssertionError, match="it loses 1 of"):
        check_compressor(outside.Threshold, share=2)
