"""Whatever has labels is matched by them. Each value is unique, so a swap cannot hide."""

import json
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

from torch_enkiabc import Emulator, Simulator, Study
from torch_enkiabc.extend import arrange_theta, as_prior, open_problem
from torch_enkiabc.simulation._labels import align_rows
from torch_enkiabc.simulation._tables import Fields, read_output

pytestmark = pytest.mark.filterwarnings("error")
PRIOR = as_prior({"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)})
SITES = pd.DataFrame(
    np.arange(6.0).reshape(3, 2), index=["lake", "river", "sea"], columns=["spring", "autumn"]
)
SHUFFLED = SITES.iloc[[2, 0, 1], ::-1]


def with_column(table, name="site"):
    return {name: list(table.index), **table.to_dict("list")}


TABLES = {
    "pandas": lambda table: table,
    "pandas with a column of labels": lambda table: pd.DataFrame(with_column(table)),
    "polars": lambda table: pl.DataFrame(with_column(table)),
    "lazy polars": lambda table: pl.LazyFrame(with_column(table)),
    "records": lambda table: table.rename_axis("site").to_records(),
    "dict of lists": with_column,
    "dict of Series": lambda table: {n: table[n].sort_values(ascending=n < "b") for n in table},
    "Dataset": lambda table: table.rename_axis("site").to_xarray(),
}
ARRAYS = {
    "transposed": lambda table: table.T,
    "DataArray": lambda table: xr.DataArray(table, dims=["site", "season"]).T,
}


def read(output, data):
    """The data as the library reads them, and one simulation."""
    problem = open_problem(Simulator(lambda theta: output, batched=False), PRIOR, data)
    return problem.x_o, problem.simulator(torch.zeros(1, 2))[0]


@pytest.mark.parametrize("output", TABLES)
@pytest.mark.parametrize("data", [*TABLES, *ARRAYS])
def test_any_table_matches_any_other_on_both_axes(output, data):
    x_o, x = read(TABLES[output](SITES), {**TABLES, **ARRAYS}[data](SHUFFLED))
    assert x_o.equal(x) and sorted(x.flatten().tolist()) == list(range(6))


@pytest.mark.parametrize("data", [SHUFFLED, SHUFFLED.T, ARRAYS["DataArray"](SHUFFLED)])
def test_an_xarray_as_output(data):
    assert torch.equal(*read(xr.DataArray(SITES, dims=["site", "season"]), data))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1990, 2000, 2010]),
        pd.Index([0.1, 0.2, 0.3]),
        pd.date_range("2020-01-01", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.RangeIndex(3, name="day"),
    ],
)
def test_labels_of_any_type_are_matched(index):
    table = SITES.set_axis(index)
    for output in (table, table["spring"], table.T):
        assert torch.equal(*read(output, output.iloc[::-1]))
    assert torch.equal(*read(table.T, table.T.iloc[:, ::-1]))
    assert torch.equal(*read({"y": table["spring"]}, {"y": table["spring"].iloc[::-1]}))


def test_a_column_of_times_orders_the_rows():
    table = pl.DataFrame({"day": [1, 2, 3], "y": [5.0, 4.0, 7.0]})
    assert torch.equal(*read(table, table.reverse()))
    assert torch.equal(
        *read(pd.DataFrame(table.to_dict(as_series=False)).set_index("day"), table.reverse())
    )


def test_a_default_index_says_nothing():
    table = SITES.reset_index(drop=True)
    assert torch.equal(*read(table, table.set_axis([2, 0, 1])))


def test_named_tuples():
    forward, backward = namedtuple("Forward", "u v"), namedtuple("Backward", "v u")
    assert torch.equal(*read(forward(1.0, 2.0), backward(2.0, 1.0)))
    assert torch.equal(*read({"u": 1.0, "v": 2.0}, backward(2.0, 1.0)))
    assert torch.equal(*read(forward([1.0, 2.0], [3.0, 4.0]), backward([3.0, 4.0], [1.0, 2.0])))


def test_a_measurement_named_like_a_time_is_not_left_out_silently():
    output = {"y": [1.0, 2.0, 3.0]}
    with pytest.warns(UserWarning, match=r"\['hours'\].*left out"):
        read(output, output | {"hours": [7.5, 6.0, 8.0]})
    with warnings.catch_warnings(action="error"):
        assert torch.equal(*read(output, output | {"hours": [0, 6, 12], "day": [2, 1, 3]}))


def test_rows_that_differ_are_named():
    with pytest.warns(UserWarning, match="lacks the rows river"):
        x_o, x = read(SITES, SITES.iloc[[2, 0]])
    assert x_o[1].isnan().all() and x_o[::2].equal(x[::2])
    with pytest.warns(UserWarning, match="has the rows sea"):
        assert torch.equal(*read(SITES.iloc[:2], SHUFFLED))
    with pytest.raises(ValueError, match=r"rows labelled rivr, where .* has river"):
        read(SITES, SHUFFLED.rename({"river": "rivr"}))


@pytest.mark.parametrize("kind", ["pandas", "polars", "dict of Series", "DataArray"])
def test_simulations_follow_the_order_of_the_first(kind):
    make = {**TABLES, **ARRAYS}[kind]
    simulator = Simulator(lambda theta: make(SHUFFLED if theta[0] else SITES), batched=False)
    x = simulator(torch.arange(3.0)[:, None])
    assert x[0].equal(x[1]) and x[0].equal(x[2])


def test_text_that_is_a_result_is_not_taken_for_labels():
    def simulate(theta):
        return {"choice": ["left", "up" if theta[0] else "right"], "delay": [1.0, 2.0]}

    with pytest.raises(ValueError, match="any other result as a number"):
        Simulator(simulate, batched=False)(torch.arange(2.0)[:, None])


def test_labels_survive_json():
    fields = read_output(SITES, "x", False)[1]
    assert Fields.from_json(json.loads(json.dumps(fields))) == fields


@given(st.permutations(["w[0,0]", "w[0,1]", "w[1,0]", "w[1,1]", "s"]))
def test_the_elements_of_a_parameter_may_stand_anywhere(names):
    values = {"w[0,0]": 1.0, "w[0,1]": 2.0, "w[1,0]": 3.0, "w[1,1]": 4.0, "s": 5.0}
    table = pl.DataFrame({name: [values[name]] for name in names})
    simulator = Simulator(lambda w, s: torch.cat([w.flatten(1), s[:, None]], 1))
    assert simulator(table).tolist() == [[1, 2, 3, 4, 5]]
    assert Simulator(lambda theta: theta)(table.drop("s")).tolist() == [[1, 2, 3, 4]]
    grouped = {"s": 5.0, "w": [[1.0, 2.0], [3.0, 4.0]]}
    assert arrange_theta(grouped, names).tolist() == [values[name] for name in names]


def test_indexed_columns_make_a_vector():
    assert arrange_theta({"w[2]": 5.0, "w[1]": 4.0}, ["w[0]", "w[1]"]).tolist() == [4, 5]
    data = pd.DataFrame({"y[1]": [2.0], "y[0]": [1.0]})
    assert read({"y": [1.0, 2.0]}, data)[0].flatten().tolist() == [1, 2]
    assert read([1.0, 2.0], data)[0].flatten().tolist() == [1, 2]


def test_an_emulator_of_indexed_columns():
    torch.manual_seed(0)
    beta = 3 * torch.randn(200, 2)
    table = pd.DataFrame({"beta[1]": beta[:, 1], "beta[0]": beta[:, 0]})
    emulator = Emulator.fit(table, beta + 0.1 * torch.randn_like(beta))
    wanted = torch.tensor([2.0, -2.0])
    assert (emulator.sample({"beta": wanted}, seed=0) - wanted).abs().max() < 0.5


def test_conditions_follow_the_rows_of_the_data():
    data = pd.DataFrame({"y": [1.0, 2.0, 3.0]}, index=["u", "v", "w"])
    conditions = pd.DataFrame({"dose": [30.0, 10.0, 20.0]}, index=["w", "u", "v"])
    study = Study({"a": Normal(0.0, 1.0)}, data, conditions=conditions, max_simulations=100)
    assert study._state.rows.conditions.flatten().tolist() == [10, 20, 30]


def test_an_emulator_matches_conditions_and_data_by_name():
    rng = np.random.default_rng(0)
    theta = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "dose", "day"])
    x = pd.DataFrame({"y": theta.a + theta.dose, "z": theta.day}) + rng.normal(size=(200, 2))
    conditions = pl.DataFrame({"day": [-1.0], "dose": [1.0]})
    emulator = Emulator.fit(theta, x.iloc[:, ::-1], conditions=conditions)
    data = pl.DataFrame({"y": [1.0], "z": [-1.0]})
    assert emulator([0.0], data) == pytest.approx(-np.log(2 * np.pi), abs=0.3)
    assert emulator.log_prob(data, [0.0, 1.0, -1.0]) == pytest.approx(emulator([0.0], data).item())


def test_stored_simulations_are_paired_by_their_row_labels():
    theta = pd.DataFrame({"b": [1.0, 2.0, 3.0], "a": [4.0, 5.0, 6.0]}, index=[7, 8, 9])
    x = (10 * theta).iloc[[2, 0, 1]]
    by_id = [pl.DataFrame(with_column(each, "id")) for each in (theta, x)]
    simulator = Simulator(lambda a, b: {"a": a + torch.randn_like(a), "b": b})
    for pair in ((theta, x), by_id):
        kept = open_problem(simulator, PRIOR, [1.0, 1.0], simulations=pair).simulations
        assert kept[1].equal(10 * kept[0].double())
    plain = theta.reset_index(drop=True)
    with pytest.warns(UserWarning, match="reset_index"):
        assert align_rows(plain.iloc[[1, 2, 0]], plain, "x", "theta").equals(plain)
    with warnings.catch_warnings(action="error"):
        assert align_rows(theta, plain, "x", "theta") is theta
