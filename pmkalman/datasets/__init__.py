"""Small data sets in the public domain, for examples and tests.

They are installed with the package. The figures are those that statsmodels distributes.
"""

from importlib.resources import files

import pandas as pd

__all__ = ["co2", "macro", "nile"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, index_col=0).astype(float)


def nile() -> pd.Series:
    """Load the annual flow of the Nile at Aswan, from 1871 to 1970.

    This is the standard example for the local level model. The level falls in 1899.

    Returns
    -------
    pandas.Series
        The 100 annual flows in 10⁸ m³, indexed by year.

    See Also
    --------
    co2 : A weekly series with a trend and a season.
    macro : Several quarterly series.

    References
    ----------
    - Cobb, G. W. (1978). The problem of the Nile: conditional solution to a changepoint
      problem. *Biometrika* 65(2), 243-251.

    Examples
    --------
    >>> pk.datasets.nile().head(3).to_dict()
    {1871: 1120.0, 1872: 1160.0, 1873: 963.0}
    """
    return _read("nile")["flow"]


def co2() -> pd.Series:
    """Load the weekly atmospheric CO2 at Mauna Loa, from March 1958 to December 2001.

    The series has a trend, a yearly season and 59 missing weeks.

    Returns
    -------
    pandas.Series
        The concentration in parts per million by volume, indexed by date, with NaN in the gaps.

    See Also
    --------
    nile : An annual series with a break.
    macro : Several quarterly series.

    References
    ----------
    - Keeling, C. D. and Whorf, T. P. (2004). Scripps Institution of Oceanography, through the
      Carbon Dioxide Information Analysis Center, Oak Ridge National Laboratory.

    Examples
    --------
    >>> co2 = pk.datasets.co2()
    >>> len(co2), int(co2.isna().sum())
    (2284, 59)
    """
    series = _read("co2")["co2"]
    return series.set_axis(pd.DatetimeIndex(series.index, freq="W-SAT"))


def macro() -> pd.DataFrame:
    """Load twelve quarterly US macroeconomic series, from 1959 to 2009.

    The sources are FRED, at the Federal Reserve Bank of St. Louis, and the US Bureau of Labor
    Statistics, as of December 2009. Skipper Seabold compiled the data for statsmodels.

    Returns
    -------
    pandas.DataFrame
        One row for each quarter, indexed by its first day, with these columns:

        - ``realgdp``, ``realcons``, ``realinv``, ``realgovt``, ``realdpi``: real GDP,
          consumption, investment, federal spending and disposable income.
        - ``cpi``, ``m1``, ``pop``: the consumer price index, the money stock M1 and the
          population.
        - ``tbilrate``, ``unemp``: the three-month Treasury bill rate and the unemployment rate.
        - ``infl``, ``realint``: the inflation rate and the real interest rate.

    See Also
    --------
    nile : An annual series with a break.
    co2 : A weekly series with a trend and a season.

    Examples
    --------
    >>> pk.datasets.macro().shape
    (203, 12)
    """
    frame = _read("macro")
    return frame.set_axis(pd.DatetimeIndex(frame.index, freq="QS-OCT"))
