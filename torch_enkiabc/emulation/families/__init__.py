"""The built-in families of fits. They use only the protocol that a user's own family can."""

from ._curve import Curve
from ._hurdle import Hurdle
from ._mixtures import Mixture
from ._network import Network
from ._protocol import Family
from ._regression import Regression
from ._steps import Steps
from ._tilt import Tilt
from .sequence._family import Sequence

_MOST_APART = 250  # outputs, for the families that fit each one apart


def built_in_families() -> list[Family]:
    """The families that race unless `families=` is given. Add your own to the list to join them.

    Example:
        >>> built_in_families()[0].name
        'a Gaussian regression'
    """
    return [
        Regression(),
        Mixture(2),
        Mixture(4, local=True),
        Steps(),
        Curve(),
        Sequence(),
        Sequence(is_field=True),
        Network(),
        Tilt(),
        Hurdle(),
    ]


def families_for(num_outputs: int) -> list[Family]:
    """The built-in families that can be afforded."""
    if num_outputs > _MOST_APART:
        return [Sequence(), Sequence(is_field=True)]
    return built_in_families()
