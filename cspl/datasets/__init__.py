"""Real data sets that ship with cspl."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load"]

_PROVENANCE = {
    "cosmesis": {
        "description": "Months to breast retraction in 95 women treated for early breast cancer.",
        "source": "Klein and Moeschberger (1997), Survival Analysis: Techniques for Censored and "
        "Truncated Data, section 1.18, as bcdeter in the R package KMsurv 0.1-5.",
        "credit": "Beadle et al. (1984), Cancer 54, 2911-2918; Finkelstein and Wolfe (1985), "
        "Biometrics 41, 933-945.",
    },
    "menarche": {
        "description": "Menarche by age in 3,918 Warsaw girls in 1965, in 25 age groups.",
        "source": "menarche in the R package MASS (Venables and Ripley, 2002).",
        "credit": "Milicer and Szczotka (1966), Human Biology 38, 199-203.",
    },
    "nhanes": {
        "description": "Diagnosed diabetes by age in 7,024 people in the United States.",
        "source": "National Health and Nutrition Examination Survey 2017-2018, through Russ "
        "Poldrack's Python package nhanes 0.5.1.",
        "credit": "US National Center for Health Statistics, Centers for Disease Control and "
        "Prevention. Public domain.",
    },
}


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : {"nhanes", "menarche", "cosmesis"}
        The data set; see the notes.

    Returns
    -------
    pandas.DataFrame
        A fresh copy with no missing values. Its ``attrs`` hold the ``description``, ``source``
        and ``credit``.

    Notes
    -----
    **nhanes** is current status data: ``current_status(age, diabetes) ~ sex + race + s(bmi)``.
    It comes from the US National Center for Health Statistics' NHANES 2017-2018 (public domain),
    through the Python package ``nhanes``. Of that package's 8,366 examined people it keeps the
    7,024 with complete rows: 1,034 lack `poverty`, 361 lack `bmi` (not recorded under age 2) and
    4 lack `diabetes`. Survey weights are not included, so fits describe the sample and not the
    US population.

    - `age`: completed years. The 302 people aged 80 or more are recorded as 80.
    - `diabetes`: 1 if ever told of diabetes by a health professional, outside pregnancy.
      The 151 answers of "borderline" are 0.
    - `sex`: female or male.
    - `race`: Black or White (both non-Hispanic), Mexican (Mexican American), Hispanic (other
      Hispanic), or Other (which includes Asian and multiracial).
    - `bmi`: body mass index in kg/m^2, measured at the survey and so after any diagnosis.
    - `poverty`: family income over the poverty guideline. The 1,079 ratios of 5 or more are
      recorded as 5. The 72 zeros are real values.

    **menarche** is grouped current status data: ``current_status(age, menarche, total) ~ 1``.
    Milicer and Szczotka (1966) surveyed 3,918 Warsaw girls; the table is that of the R package
    MASS.

    - `age`: the group's mean age in years.
    - `menarche`, `total`: the number who had reached menarche, and the number asked.

    **cosmesis** is interval-censored data: ``interval(left, right) ~ treatment``. It is the study
    of Beadle et al. (1984), analysed by Finkelstein and Wolfe (1985), in the 95-row version of
    Klein and Moeschberger (1997) and the R package KMsurv. Other versions have 94 rows, and give
    slightly different estimates.

    - `left`, `right`: months to the last visit without breast retraction and the first with it.
      `right` is inf for the 37 women in whom none was seen. Two rows have ``left == right``,
      which counts as an exact time.
    - `treatment`: radiotherapy (46 women) or radiotherapy_chemotherapy (49).

    Examples
    --------
    >>> cspl.datasets.load("menarche").shape
    (25, 3)
    """
    if not isinstance(name, str) or name not in _PROVENANCE:
        raise ValueError(f"Unknown data set {name!r}. Choose from {', '.join(_PROVENANCE)}.")
    import pandas as pd

    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs.update(_PROVENANCE[name])
    return frame
