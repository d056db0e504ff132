"""Small public-domain data sets. The figures are those that statsmodels distributes."""

from importlib.resources import files

import pandas as pd

__all__ = ["co2", "macro", "nile"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, index_col=0).astype(float)


def nile() -> pd.Series:
    """The annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³, indexed by year.

    Source: G. W. Cobb (1978), "The problem of the Nile: conditional solution to a changepoint
    problem", Biometrika 65(2), 243-251.
    """
    return _read("nile")["flow"]


def co2() -> pd.Series:
    """Weekly atmospheric CO2 at Mauna Loa, March 1958 to December 2001, in ppmv, with 59 gaps.

    Source: C. D. Keeling and T. P. Whorf (2004), Scripps Institution of Oceanography, through the
    Carbon Dioxide Information Analysis Center, Oak Ridge National Laboratory.
    """
    series = _read("co2")["co2"]
    return series.set_axis(pd.DatetimeIndex(series.index, freq="W-SAT"))


def macro() -> pd.DataFrame:
    """Quarterly US macroeconomic series, 1959 to 2009, indexed by the first day of each quarter.

    The columns are real GDP, consumption, investment, federal spending and disposable income
    (``realgdp``, ``realcons``, ``realinv``, ``realgovt``, ``realdpi``), ``cpi``, ``m1``, the
    three-month ``tbilrate``, ``unemp``, ``pop``, ``infl`` and ``realint``.

    Source: FRED, Federal Reserve Bank of St. Louis, and the US Bureau of Labor Statistics, as of
    December 2009; compiled by Skipper Seabold for statsmodels.
    """
    frame = _read("macro")
    return frame.set_axis(pd.DatetimeIndex(frame.index, freq="QS-OCT"))
