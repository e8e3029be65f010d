import math

import numpy as np
import pandas as pd
import pytest
import torch

from torch_enkiabc._runtime import _checks as checks
from torch_enkiabc._runtime._memory import require_memory
from torch_enkiabc.simulation._observation import as_observation

TABLE = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])


@pytest.mark.parametrize(
    "value",
    [
        TABLE.tolist(),
        ((1, 2, 3), (4, 5, 6)),
        list(TABLE),
        list(torch.tensor(TABLE)),
        [torch.tensor(TABLE[0]), [4, 5, 6]],
        TABLE.astype(np.uint16),
        TABLE.astype(">f8"),
        TABLE.astype(object),
        np.asfortranarray(TABLE),
        TABLE[::-1, ::-1].copy()[::-1, ::-1],
        np.broadcast_to(TABLE, (2, 3)),
        pd.DataFrame(TABLE),
        pd.DataFrame(TABLE).astype({0: "Int64", 1: "float32"}),
        torch.tensor(TABLE).int(),
        torch.tensor(TABLE, requires_grad=True),
    ],
)
@pytest.mark.filterwarnings("error")
def test_array_likes_become_the_same_tensor(value):
    tensor = checks.as_tensor(value, "value")
    assert (tensor.dtype, tensor.requires_grad) == (torch.float64, False)
    assert tensor.tolist() == TABLE.tolist()


def test_precision_is_neither_lost_nor_invented():
    assert checks.as_tensor([1e9 + 0.1, 2**40 + 1], "value").tolist() == [1e9 + 0.1, 2**40 + 1]
    assert checks.as_tensor(TABLE.astype(np.float32), "value").dtype == torch.float32


@pytest.mark.parametrize(
    "value",
    [
        [1, None],
        np.ma.array([1, 9], mask=[False, True]),
        pd.Series([1, pd.NA], dtype="Int64"),
        pd.DataFrame({"a": [1.0], "b": pd.array([pd.NA], dtype="Int64")}),
    ],
)
def test_every_mark_for_a_missing_value_becomes_nan(value):
    first, second = as_observation(value).flatten().tolist()
    assert first == 1
    assert math.isnan(second)


@pytest.mark.parametrize(
    "value",
    [
        None,
        "12",
        {"a": 1},
        [[1, 2], [3]],
        [torch.ones(2), torch.ones(3)],
        ["a"],
        [1j],
        torch.ones(2, dtype=torch.complex64),
        pd.date_range("2020", periods=2),
        pd.DataFrame({"day": pd.date_range("2020", periods=2), "cases": [1, 2]}),
    ],
)
def test_what_is_not_numbers_is_refused_by_name(value):
    with pytest.raises(TypeError, match=r"^cases "):
        checks.as_tensor(value, "cases")


@pytest.mark.parametrize(
    ("x_o", "message"), [([], "empty"), ([1, -math.inf], "infinite"), ([math.nan], "all NaN")]
)
def test_unusable_observations_are_refused(x_o, message):
    with pytest.raises(ValueError, match=message):
        as_observation(x_o)


@pytest.mark.parametrize("value", [3, 3.0, np.int8(3), np.array([3.0]), torch.tensor(3)])
def test_numbers_of_any_type_are_accepted(value):
    whole, real = checks.count(value, "n"), checks.positive_number(value, "n")
    assert (whole, type(whole), real, type(real)) == (3, int, 3, float)


@pytest.mark.parametrize(
    ("check", "values"),
    [
        (checks.number, ["1", None, True, [1], torch.ones(2)]),
        (checks.positive_number, [0, -1, math.inf, math.nan]),
        (checks.fraction, [0, 1, math.nan]),
        (checks.count, [0, 2.5, math.inf, math.nan]),
        (lambda value, name: checks.choice(value, name, ["a"]), ["b", None, ["a"]]),
    ],
)
def test_bad_options_are_refused_by_name(check, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=r"^option must"):
            check(value, "option")


def test_only_a_size_beyond_the_machine_is_refused():
    require_memory(1e6, "The ensemble", "Use fewer.")
    with pytest.raises(ValueError, match=r"The ensemble needs about 1,000,000 GB.*Use fewer"):
        require_memory(1e15, "The ensemble", "Use fewer.")
