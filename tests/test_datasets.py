import numpy as np
import pandas as pd
import pytest

from pmme.datasets import nhanes


def test_layout():
    table = nhanes()
    person = ["age", "sex", "bmi", "hdl", "hba1c", "diabetes", "sbp1", "sbp2", "sbp3"]
    diet = [f"{name}{day}" for name in ("kcal", "protein", "fiber", "sugar") for day in (1, 2)]
    assert list(table.columns) == person + diet
    pd.testing.assert_index_equal(table.index, pd.RangeIndex(5265), exact=True)
    assert table["age"].min() == 20
    assert set(table["sex"]) == {"female", "male"}
    assert set(table["diabetes"].dropna()) == {0, 1}


def test_each_call_returns_a_fresh_table():
    table = nhanes()
    table.loc[0, "age"] = -1
    assert nhanes().loc[0, "age"] >= 20


def test_zeros_are_exact():
    numbers = nhanes().drop(columns="sex").to_numpy()
    assert numbers[numbers > 0].min() >= 0.01


@pytest.mark.parametrize("day", [1, 2])
def test_a_recall_day_has_energy_or_is_wholly_missing(day):
    recall = nhanes()[[f"{name}{day}" for name in ("kcal", "protein", "fiber", "sugar")]]
    assert recall[f"kcal{day}"].min() > 0
    assert set(recall.count(axis="columns")) == {0, 4}


def test_people_with_one_day_are_kept():
    assert (nhanes()[["kcal1", "kcal2"]].count(axis="columns") == 1).sum() > 100


@pytest.mark.parametrize(
    ("name", "error_sd", "true_sd", "drop"),
    [("kcal", 0.377, 0.352, 0.101), ("sugar", 0.576, 0.534, 0.136)],
)
def test_moments_of_log_intake(name, error_sd, true_sd, drop):
    days = nhanes()[[f"{name}1", f"{name}2"]]
    first, second = np.log(days[days > 0].dropna()).to_numpy().T
    assert np.std(first - second) / np.sqrt(2) == pytest.approx(error_sd, abs=5e-4)
    assert np.sqrt(np.cov(first, second)[0, 1]) == pytest.approx(true_sd, abs=5e-4)
    assert np.mean(first - second) == pytest.approx(drop, abs=5e-4)
