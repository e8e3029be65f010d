import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

from torch_enkiabc import ReactionNetwork


def constrain(reactions, shifted, forecast, n=20_000, device="cpu"):
    torch.manual_seed(0)
    network = ReactionNetwork(reactions, dict.fromkeys("ABCD"[: len(shifted)], 0), [1])
    states = (torch.tensor(x, dtype=torch.float64).expand(n, -1) for x in (shifted, forecast))
    return network.constrain(*(x.to(device) for x in states)).cpu()


@pytest.mark.parametrize(
    ("reactions", "shifted", "forecast", "mean"),
    [
        (["-> A", "-> B", "-> C"], [2.3, -4.0, 7.0], [0, 0, 0], [2.3, 0, 7]),
        (["A -> B"], [0.3, 0.7], [1, 0], [0.3, 0.7]),
        (["A -> B"], [1.2, -0.2], [0, 1], [1, 0]),
        (["A + B -> 2 B", "B -> C"], [-2.0, 3.0, 9.0], [5, 5, 0], [0, 2.5, 7.5]),
        (["2 A -> B"], [4.4, 2.8], [10, 0], [4.4, 2.8]),
        (["A -> B"], [3.3, 4.2], [7, 0], [3.3, 4.2]),
    ],
    ids=["open", "gene", "gene beyond 1", "epidemic", "dimers", "uncertain total"],
)
def test_rounding_keeps_the_mean(reactions, shifted, forecast, mean, device):
    counts = constrain(reactions, shifted, forecast, device=device)
    assert torch.equal(counts, counts.round().abs())
    assert counts.mean(0).tolist() == pytest.approx(mean, abs=0.03)
    assert (counts - torch.tensor(mean)).abs().max() < 2


_side = st.lists(st.sampled_from("ABCD"), max_size=3)


@given(
    st.lists(st.tuples(_side, _side), min_size=1, max_size=3),
    st.lists(st.integers(0, 6), min_size=4, max_size=4),
    st.lists(st.floats(-5, 5), min_size=3, max_size=3),
)
def test_counts_are_valid_and_conserve_what_the_reactions_do(reactions, forecast, extents):
    changes = np.array([[b.count(s) - a.count(s) for s in "ABCD"] for a, b in reactions])
    equations = [" -> ".join(map(" + ".join, reaction)) for reaction in reactions]
    shifted = forecast + np.array(extents[: len(changes)]) @ changes
    counts = constrain(equations, shifted, forecast, n=50)
    assert torch.equal(counts, counts.round().abs())
    np.testing.assert_allclose((counts.numpy() - forecast) @ null_space(changes), 0, atol=1e-9)
    assert (constrain(equations, forecast, [9] * 4, n=50) == torch.tensor(forecast)).all()
