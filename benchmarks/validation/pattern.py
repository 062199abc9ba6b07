"""Scenario V: how much more often the pattern finds a real difference than the sum of squares."""

from functools import partial

import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import Generator, abide_values, first_contrasts


def real_difference(rng: Generator, term: str, count: int) -> dict[str, Measures]:
    """Test a term in ``count`` people from ABIDE, adjusted for site and for the other term."""
    _, people, networks = real_data.abide()
    chosen = rng.permutation(len(people))[:count]
    table = pd.DataFrame(
        {
            "autism": pd.Categorical(people["DX_GROUP"]),
            "age": people["AGE_AT_SCAN"].to_numpy(),
            "site": people["SITE_ID"].to_numpy(),
        }
    ).iloc[chosen]
    outcomes = [values[chosen] for values in abide_values()[:2]]
    return {
        contrast.measure: {"whole": contrast.overall <= ALPHA, "pattern": contrast.pattern <= ALPHA}
        for contrast in first_contrasts(rng, outcomes, table, networks, term=term)
    }


REAL = {
    "V: autism in 160": partial(real_difference, term="autism", count=160),
    "V: age in 60": partial(real_difference, term="age", count=60),
}
