"""The figures that Yue, Lila and Shojaie publish, to set beside ours."""

from pathlib import Path

import numpy as np
import pandas as pd

#: Rejection rates of the toy example's six edges. Their mixed model is set beside our default.
TOY = {
    "default": (0.285, 0.980, 0.240, 0.505, 0.025, 0.055),
    "pooled": (0.750, 0.755, 0.310, 0.605, 0.035, 0.150),
    "two-stage t": (0.255, 0.795, 0.165, 0.460, 0.050, 0.040),
    "two-stage Fisher": (1.000, 0.380, 0.660, 0.925, 0.075, 0.500),
}
GRID_REPLICATIONS = 200


def beside_grid(summary: pd.DataFrame) -> pd.DataFrame:
    """Our rates with the published ones, and their difference in Monte Carlo errors, ``z``."""
    table = pd.read_csv(Path(__file__).with_name("published_grid.tsv"), sep="\t", comment="#")
    table["study"] = [
        f"grid {p} {m} {n}" for p, m, n in zip(table.p, table.m, table.n, strict=True)
    ]
    keys = ["study", "method", "p", "m", "n"]
    both = (
        table.melt(keys, var_name="measure", value_name="published")
        .dropna()
        .merge(summary.reset_index())
    )
    rate = (both["mean"] + both["published"]) / 2
    error = np.sqrt(rate * (1 - rate) * (1 / both["count"] + 1 / GRID_REPLICATIONS))
    both["z"] = ((both["mean"] - both["published"]) / error).fillna(0)
    null = both["measure"].isin(["reject_10", "reject_11", "reject_12"])
    both["kind"] = np.select(
        [null, both["measure"].str.startswith("cover")], ["type I", "coverage"], "power"
    )
    return both
