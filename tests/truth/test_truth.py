"""A quick slice of the standing test. `python -m tests.truth` is the whole."""

import pytest

from .trial import Limits
from .workers import game_of, outcome


# The last two run Newton's method out of the range of a double, and hide a gain beside a stiff penalty.
@pytest.mark.parametrize("seed", [*range(60), 1016225, 1026117])
def test_no_claim_is_false(seed):
    assert not outcome(seed, Limits(solve=1, find=0.2, check=0.2)).faults, game_of(seed).description
