"""How `AskTell` reads what it is told: by name, in any container, and with nothing lost."""

import collections
import io
import types
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import mdjax
from mdjax import rules
from mdjax._ask_tell.reader import read_draws
from tests.support import KEY

pytestmark = pytest.mark.brief

WAIT, COST = [1.5, 2.0, 4.0], [10.0, 20.0, 60.0]


class Pair(NamedTuple):
    wait: object
    cost: object


class Swapped(NamedTuple):
    cost: object
    wait: object


def start(**options):
    return mdjax.AskTell(rules.planned(), **{"eps": 0.1} | options)


def as_tuple(columns):
    return (Pair if next(iter(columns)) == "wait" else Swapped)(**columns)


CONTAINERS = {
    "dict": dict,
    "OrderedDict": collections.OrderedDict,
    "defaultdict": lambda x: collections.defaultdict(list, x),
    "another mapping": types.MappingProxyType,
    "named tuple": as_tuple,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "Dataset": lambda x: xr.Dataset({name: ("draw", column) for name, column in x.items()}),
    "DataArray": lambda x: xr.DataArray(pd.DataFrame(x)),
    "structured array": lambda x: pd.DataFrame(x).to_records(index=False),
    "list of dicts": lambda x: pd.DataFrame(x).to_dict("records"),
    "list of series": lambda x: [row for _, row in pd.DataFrame(x).iterrows()],
    "list of named tuples": lambda x: [*map(as_tuple, pd.DataFrame(x).to_dict("records"))],
    "generator": lambda x: pd.DataFrame(x).itertuples(index=False),
}


@pytest.mark.parametrize("first", CONTAINERS)
def test_names_are_matched_in_any_container_and_after_reopening(first, tmp_path):
    start(checkpoint=tmp_path / "run").tell(CONTAINERS[first]({"wait": WAIT, "cost": COST}))
    run = start(eps={"cost": 0.1, "wait": 0.1}, checkpoint=tmp_path / "run")
    for later in CONTAINERS.values():
        run.tell(later({"cost": COST, "wait": WAIT}))
    mean = run.result(throw=False).mean
    assert (mean["wait"], mean["cost"]) == pytest.approx((2.5, 30))


@pytest.mark.parametrize(
    "labels", [[50, 100], [1, 0], [0, 1], [0.5, 0.9], [("wait", "a"), ("cost", "a")]], ids=str
)
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"nested": x}], ids=["bare", "nested"])
def test_columns_with_labels_of_any_kind_may_swap(labels, wrap, tmp_path):
    frame = pd.DataFrame(dict(zip(labels, [WAIT, COST], strict=True)))
    for columns in (labels, labels[::-1], labels):
        run = start(checkpoint=tmp_path / "run")
        run.tell(wrap(frame[columns]))
    mean = run.result(throw=False).mean
    np.testing.assert_allclose(mean["nested"] if isinstance(mean, dict) else mean, [2.5, 30])


def test_names_that_come_after_a_bare_array_are_kept():
    run, frame = start(), pd.DataFrame({"wait": WAIT, "cost": COST})
    for draws in (frame.to_numpy(), frame, frame[["cost", "wait"]], frame.to_numpy()):
        run.tell(draws)
    assert run.result(throw=False).mean["cost"] == pytest.approx(30)


def test_a_frames_columns_are_matched_to_chains_by_name():
    frame = pd.DataFrame({"a": WAIT, "b": COST})
    first, form = read_draws(frame, None, as_dict=True, chains=2)
    again, _ = read_draws(frame[["b", "a"]], form, as_dict=True, chains=2)
    assert first.ravel().tolist() == again.ravel().tolist() == [1.5, 10, 2, 20, 4, 60]


@pytest.mark.parametrize(
    "named", [pd.Series, dict, lambda x: Swapped(**x)], ids=["series", "dict", "named tuple"]
)
@pytest.mark.parametrize("container", [pd.DataFrame, dict])
def test_tolerances_are_matched_by_name(named, container):
    rng, run = np.random.default_rng(0), start(eps=named({"cost": 0.5, "wait": 0.01}))
    while n := run.ask():
        run.tell(container({"wait": rng.normal(5, 1, n), "cost": rng.normal(100, 10, n)}))
    assert 0.009 < run.result().half_width["wait"] <= 0.01


def test_a_series_with_other_names_is_refused():
    with pytest.raises(ValueError, match=r"eps must.*'wait', 'cost'"):
        start(eps=pd.Series({"cost": 0.5, "time": 0.01})).tell(
            pd.DataFrame({"wait": WAIT, "cost": COST})
        )


def test_a_series_serves_a_jax_model_by_name_too():
    model = mdjax.iid(lambda key: Pair(mdjax.random.gamma(key, 1.0), mdjax.random.gamma(key, 9.0)))
    s = mdjax.sweep(model, rules.planned(), KEY, eps=pd.Series({"cost": 0.5, "wait": 0.02}))
    assert s.ok.shape == (1, 1, 1) and 0.019 < s.half_width.wait.item() <= 0.02
    assert s.coverage(pd.Series({"cost": 9, "wait": 1})) == 1


@pytest.mark.slow
def test_bounds_are_matched_by_name():
    rule = rules.bounded(0, pd.Series({"cost": 100, "wait": 5}))
    rng, run = np.random.default_rng(0), mdjax.AskTell(rule, eps=10.0)
    while n := run.ask():
        run.tell(pd.DataFrame({"wait": rng.choice(WAIT, n), "cost": rng.choice(COST, n)}))
    assert run.result().settings["rule"] == "bounded(0.0, [5.0, 100.0])"


@pytest.mark.parametrize(
    "column",
    [
        np.array([1, 2.0, True], object),
        [Decimal(1), Fraction(2), np.float16(1)],
        collections.deque([1, 2, 1]),
        {"a": 1, "b": 2, "c": 1}.values(),
        *(pd.Series([1, 2, 1], dtype=x) for x in ("Int64", "Float32", "category", object)),
        pd.Series([1, 2, 1], index=["x", "y", "z"]),
        pl.Series([1, 2, 1], dtype=pl.Decimal(5, 2)),
        pl.Series([1, 2, 1], dtype=pl.UInt8),
    ],
)
def test_numbers_of_any_type_are_read(column):
    for draws in (column, {"a": column}):
        assert read_draws(draws, None, as_dict=False, chains=None)[0].tolist() == [[1], [2], [1]]


def test_mixed_and_array_valued_columns_are_read():
    def read(draws):
        return read_draws(draws, None, as_dict=False, chains=None)[0].tolist()

    assert read(pd.DataFrame({"x": [1.5, 2], "won": [True, False]}).values) == [[1.5, 1], [2, 0]]
    for library in (pd, pl):
        assert read(library.DataFrame({"a": [[1, 2], [3, 4]], "b": [5, 6]})) == [
            [1, 2, 5],
            [3, 4, 6],
        ]


def with_cost(cost, library=pd, **options):
    return library.DataFrame({"wait": WAIT, "cost": cost}, **options)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (pd.read_csv(io.StringIO("wait,cost\n1.2,9.5\n,\n")), "row 1 of column wait is missing"),
        (pd.read_csv(io.StringIO("wait,cost\n1,9\n2,oops\n")), "row 1 of column cost.*'oops'"),
        (with_cost([1, 2, np.inf], index=[7, 8, 9]), r"row 2 \(labelled 9\) of column cost is inf"),
        (with_cost(pd.array([True, None, True], "boolean")), "row 1 of column cost is missing"),
        (with_cost([1, None, 3], pl), "row 1 of column cost is missing"),
        (with_cost(["1", "2", "3"], pl), "column cost, whose dtype is String"),
        (with_cost(pd.to_timedelta([1, 2, 3], "s")), "column cost has the dtype timedelta64"),
        (with_cost([1j, 2, 3]), "column cost has the dtype complex"),
        ([{"wait": 1, "cost": 2}, {"wait": 1, "cost": None}], "row 1 of column cost is missing"),
        ([{"wait": 1, "cost": 2}, {"wait": 1}], r"row 1 has \['wait'\]"),
        (np.array([[1, 2], [3, np.nan]]), "row 1 of column 1 is missing"),
        ([[1, 2], [3]], r"row 1 has \(1,\)"),
        ({"wait": WAIT, "cost": COST[:2]}, "one shape.*wait.*cost"),
        (pd.DataFrame({"wait": WAIT, "price": COST}), "keep the columns.*price"),
        ({"wait": WAIT, "cost": COST, "extra": COST}, "keep the shape.*extra"),
        ({1.0, 2.0}, "array of real numbers"),
    ],
)
def test_a_refusal_names_the_place_and_changes_nothing(draws, message, tmp_path):
    run = start(checkpoint=tmp_path / "run")
    run.tell(with_cost(COST))
    before = repr(run), (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*None of these draws was used"):
        run.tell(draws)
    assert (repr(run), (tmp_path / "run").read_bytes()) == before


def test_a_generator_gives_what_is_wanted_and_loses_nothing():
    run, endless = start(), (float(i) for i in range(10**9))
    run.tell(endless)
    assert (run.n_samples, next(endless)) == (128, 128)
    with pytest.raises(ValueError, match="row 1 is missing") as caught:
        run.tell(iter([1.0, None]))
    assert caught.value.draws == [1.0, None]


def test_a_statistic_reads_an_ordered_dict_after_reopening(tmp_path):
    for _ in range(2):
        run = start(statistic=lambda m: m["total cost"] / m["wait"], checkpoint=tmp_path / "run")
        run.tell(collections.OrderedDict([("wait", WAIT), ("total cost", COST)]))
    assert run.n_samples == 6
