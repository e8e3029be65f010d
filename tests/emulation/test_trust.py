"""How far a steering fit is followed."""

from tests.emulation.toys import Shift, shifted, split_of
from torch_enkiabc.emulation._fits import Choice
from torch_enkiabc.emulation._race import History, hold_race
from torch_enkiabc.emulation._trust import highest_power


def trust_in(family):
    split = split_of(*shifted(width=2))
    return highest_power(Choice(split, hold_race(split, [family], History(), False)), 2)


def test_a_right_fit_is_followed_and_an_overconfident_one_in_proportion():
    assert trust_in(Shift()) > 0.5
    assert 0.002 < trust_in(Shift(sd=0.1)) < 0.02  # it overstates each difference a hundredfold
