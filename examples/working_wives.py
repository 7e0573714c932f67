"""Wages and hours of married women (Mroz 1987): a selected sample, and an endogenous treatment.

Wages are seen only for the 428 of 753 women who work.
"""

import pandas as pd

import lightning_structdl as sd

PARTICIPATION = ["kidslt6", "kidsge6", "age", "nwifeinc"]


def return_to_schooling() -> dict[str, sd.Result]:
    """Children, age and other income move whether a woman works, and are assumed not to move her wage."""
    selection = {"selected": "inlf", "instruments": PARTICIPATION}
    linear = {"treatment": ["educ", "exper", "expersq"]}
    flexible = {"treatment": "educ", "covariates": ["exper"]}
    roles = {
        "Least squares, working women": {**linear, "where": "inlf == 1"},
        "Heckman's two steps": {**linear, **selection},
        "θ(x), working women": {**flexible, "where": "inlf == 1"},
        "θ(x) with a control for selection": {**flexible, **selection},
    }
    return {
        name: sd.fit(sd.Linear(), sd.CrossFitDataModule("example:mroz", "lwage", **each), sd.AverageParameter("educ"))
        for name, each in roles.items()
    }


def labour_supply() -> dict[str, sd.Result]:
    """Experience moves the wage, and is assumed not to move hours otherwise."""
    common = {"where": "inlf == 1", "covariates": ["educ", "age", "kidslt6", "nwifeinc"]}
    roles = {
        "θ(x), wage taken as exogenous": common,
        "θ(x) with a control function": {**common, "instruments": "exper"},
    }
    return {
        name: sd.fit(sd.Linear(), sd.CrossFitDataModule("example:mroz", "hours", "lwage", **each))
        for name, each in roles.items()
    }


def table(results: dict[str, sd.Result]) -> pd.DataFrame:
    return pd.DataFrame({name: result.tidy().iloc[0][["estimate", "std_error"]] for name, result in results.items()}).T


if __name__ == "__main__":
    print("Return to a year of schooling")
    print(table(return_to_schooling()).to_string(float_format="{:.4f}".format))
    print("\nAnnual hours for a unit of log wage")
    print(table(labour_supply()).to_string(float_format="{:.0f}".format))
