"""A quick slice of the standing test. `python -m tests.truth` is the whole."""

import pytest

from .economies import generate_twins
from .trial import Limits
from .workers import game_of, outcome, twin_outcome


# The last five: Newton's method overflows, a large penalty hides a gain, every homotopy path fails at once, and two
# checked points that differ from their repairs.
@pytest.mark.parametrize("seed", [*range(60), 1016225, 1026117, 1028686, 1040307, 1041024])
def test_no_claim_is_false(seed):
    assert not outcome(seed, Limits(solve=1, find=0.2, check=0.2)).faults, game_of(seed).description


@pytest.mark.parametrize("seed", range(30))
def test_equivalent_economies_get_the_same_answers(seed):
    assert not twin_outcome(seed, Limits(solve=1, find=0.2, check=0.2)).faults, generate_twins(seed).description
