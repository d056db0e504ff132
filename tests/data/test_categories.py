"""Text among the regressors: names become dummies, and amounts are refused."""

import numpy as np
import pandas as pd
import pytest

import pmkalman as pk
from tests.reference import close

LOCAL = pk.Level(0.1) + pk.Noise(1)


@pytest.mark.parametrize(
    "form", ["{:.1f}K", "EUR {:.2f}", "{:.2E}", "{:.2f} kg", "{:.0f}k", "USD {:.0f}", "lot {:.4f}"]
)
def test_text_that_stands_for_numbers_is_refused(form, rng):
    text = [form.format(x) for x in rng.uniform(1, 9, 30)]
    X = pd.DataFrame({"price": [x.replace(".", ",") if "E+" in x else x for x in text]})
    with pytest.raises(ValueError, match="stand for numbers.*astype"):
        pk.Regression(X)
    assert len(pk.Regression(X.astype("category")).states) == X["price"].nunique() - 1


@pytest.mark.parametrize(
    "names", [["Q1", "Q2"], ["store 12", "store 7"], ["2XL", "S"], ["1st", "2nd"]]
)
def test_names_with_digits_stay_names(names):
    assert len(pk.Regression(pd.Series(names * 10)).states) == 1


@pytest.mark.parametrize("blank", [np.nan, None, "", " "])
@pytest.mark.parametrize("names", [["Easter"], ["Easter", "May Day"]])
def test_a_column_of_holidays_gets_a_dummy_for_each(blank, names, rng):
    cells = [names[day // 7 % len(names)] if day % 7 == 3 else blank for day in range(33)]
    X, y = pd.DataFrame({"holiday": cells}), rng.normal(size=28)
    dummies = np.array([[cell == name for name in names] for cell in cells], float)
    assert pk.Regression(X).states == tuple(f"holiday[{name}]" for name in names)
    for steps in (2, 5):
        found = pk.forecast(
            LOCAL + pk.Regression(X[:28]), steps, {"holiday": cells[28:][:steps]}, y=y
        )
        wanted = pk.forecast(LOCAL + pk.Regression(dummies[:28]), steps, dummies[28:][:steps], y=y)
        close(found.observed_mean, wanted.observed_mean)


def test_a_column_with_one_level():
    with pytest.warns(UserWarning, match="left out"):
        assert pk.Regression(pd.DataFrame({"x": [1, 2], "kind": "a"})).states == ("x",)
    with pytest.raises(ValueError, match="Drop it"):
        pk.Regression(pd.DataFrame({"kind": ["a", "a"]}))
