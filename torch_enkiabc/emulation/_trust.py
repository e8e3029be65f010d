"""How far a fit may be followed, when it steers the next round.

An early fit can be sure of a wrong place, as when no simulation has yet put a narrow line where the
data have one. A round that followed it would never look there again. Held-out simulations show how
far the fit can mislead, since their own θ are known.
"""

import math
from typing import NamedTuple

import torch

from ._fits import Choice


class Trust(NamedTuple):
    num_cases: int = 24  # held-out simulations
    num_rivals: int = 16  # other values of each parameter, for each case
    most_rivals: int = 64  # for each case, unless there are more parameters
    most_values: int = 2_000_000  # over all cases and rivals
    quantile: float = 0.9  # of the cases' handicaps
    usual: float = 2.0  # nats of handicap under a right fit, beside log(number of parameters)
    allowed: float = 1.0  # nats more, after the power is applied


TRUST = Trust()
_VALUES_AT_ONCE = 200_000


def highest_power(choice: Choice, num_parameters: int) -> float:
    """Of the likelihood, at which a wrong value of one parameter seldom far outscores the true."""
    split, winner = choice.split, choice.race.winner
    if winner is None or not len(split.held_out):
        return 1.0
    cases = split.held_out[: TRUST.num_cases]
    size = max(len(split.columns.fitted), getattr(winner.fit, "width", 0) // 4)
    own, outputs = split.inputs[cases], split.outputs[cases][:, split.columns.fitted]
    count = min(TRUST.num_rivals * num_parameters, TRUST.most_rivals)
    count = max(num_parameters, min(count, TRUST.most_values // (len(cases) * size)))
    picks = split.near[torch.randint(len(split.near), (len(cases), count), device=own.device)]
    columns = torch.arange(own.shape[1], device=own.device)
    is_changed = torch.arange(count, device=own.device)[:, None] % num_parameters == columns
    rivals = split.inputs[picks].where(is_changed, own[:, None])
    step = max(1, _VALUES_AT_ONCE // (count * size))
    parts = zip(torch.cat([own[:, None], rivals], 1).split(step), outputs.split(step), strict=True)
    scores = torch.cat([winner.fit.log_prob(inputs, x[:, None]) for inputs, x in parts])
    handicaps = (scores.nan_to_num(-1e30, -1e30, -1e30).amax(1) - scores[:, 0]).nan_to_num(0, 1e6)
    excess = float(handicaps.quantile(TRUST.quantile)) - TRUST.usual - math.log(num_parameters)
    return TRUST.allowed / max(excess, TRUST.allowed)
