"""Scenario V: curves along real, skewed ages, with real people's values as the noise."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import DRAWS, Generator, all_measures
from bids_dhlmm import Connectomes, SecondLevel
from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._leading import MEAN, with_leading

#: The band is checked on so many edges of each study.
BANDS = 10


@cache
def _lifespan() -> tuple[list[Connectomes], Floats]:
    series, ages = real_data.lifespan()
    return all_measures(series)[:2], ages


def _model(rng: Generator, values: list[Connectomes], ages: Floats, draws: int) -> SecondLevel:
    model = SecondLevel("s(age)", n_permutations=draws, random_state=int(rng.integers(2**31)))
    return model.fit(values, pd.DataFrame({"age": ages}))


def straight_line(rng: Generator, count: int, long_tail: bool) -> dict[str, Measures]:
    """Shuffle the people, and give each edge a straight line or, for the band, a curve.

    The ages are the lifespan's own, or with ``long_tail`` those of ABIDE, of whom few are over 30.
    """
    measures, ages = _lifespan()
    if long_tail:
        ages = real_data.abide()[1]["AGE_AT_SCAN"].to_numpy()
    ages, people = rng.permutation(ages)[:count], rng.permutation(len(measures[0]))[:count]
    noise = [values[people] for values in measures]
    line = (ages - ages.mean()) / ages.std()
    sloped = [
        replace(v, data=v.data + np.outer(line, rng.normal(0, 0.5 * v.data.std(axis=0))))
        for v in noise
    ]
    curvature = _model(rng, sloped, ages, DRAWS).test("s(age) curvature").summary()
    relation = _model(rng, noise, ages, DRAWS).test().summary()
    return {
        "default": {
            "called_curved": curvature["p_study"][0] <= ALPHA,
            "called_related": relation["p_study"][0] <= ALPHA,
            "band_coverage": _band_coverage(rng, noise[1], measures[1].data.mean(axis=0), ages),
        }
    }


def _band_coverage(rng: Generator, noise: Connectomes, means: Floats, ages: Floats) -> float:
    """Return the share of edges whose band holds a true curve, which the spline can follow."""
    model = _model(rng, [noise], ages, 0)
    design, edges = model.design_, rng.permutation(len(means))[:BANDS]
    truth = means[edges] + design.matrix[:, 1:] @ rng.normal(0, 0.05, (3, BANDS))
    names = [("edge", str(k)) for k in range(BANDS)]
    values = pd.DataFrame(noise.data[:, edges] - means[edges] + truth, columns=names)
    fitted = design.linear_model(False, noise.weights)
    table = with_leading(model.test().contrasts["s(age)"], values, design, fitted).people
    bands = table[table["person"] == MEAN]
    by_age = pd.DataFrame(truth).groupby(ages).mean().to_numpy().T.ravel()
    inside = (bands["band_low"] <= by_age) & (by_age <= bands["band_high"])
    return inside.groupby(bands["finding"]).all().mean()


STUDIES = {
    f"V: a line in {count}{name}": partial(straight_line, count=count, long_tail=long_tail)
    for name, long_tail in (("", False), (", few old", True))
    for count in (15, 40, 160)
}
