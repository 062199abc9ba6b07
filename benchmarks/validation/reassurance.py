"""What is said of a finding that motion, timing, cleaning or chance has made: scenario Q."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import Measures
from benchmarks.validation.uneven import DRAWS, abide_values, all_measures, children, grouped
from bids_dhlmm import Connectomes, SecondLevel

Generator = np.random.Generator


def _said(
    rng: Generator, values: list[Connectomes], table: pd.DataFrame, formula: str, fact: str = ""
) -> Measures:
    """Say whether the verdict is yes, is a plain yes, is said to hold, and names the ``fact``."""
    model = SecondLevel(formula, n_permutations=DRAWS, random_state=int(rng.integers(2**31)))
    comparison = model.fit(values, table.reset_index(drop=True)).test("group")
    confounds = model.confounds("group", comparison)
    says_yes = next(iter(comparison.contrasts.values())).says_yes
    plain_yes = says_yes and confounds["separable"].all()
    holds = plain_yes and model.robustness("group", comparison)["holds"].all()
    named = {"named": fact in set(confounds["fact"][confounds["goes_with"]])} if fact else {}
    return {"verdict": says_yes, "plain_yes": plain_yes, "holds": holds, **named}


def labelled_by_motion(rng: Generator) -> dict[str, Measures]:
    """Label 120 of ABIDE's controls by whether they moved more than is typical of their site."""
    people = real_data.abide()[1].reset_index(drop=True).query("DX_GROUP == 2")
    people = people.sample(120, random_state=rng)
    ranks = people.groupby("SITE_ID")["func_mean_fd"].rank(pct=True)
    table = people[["SITE_ID", "func_mean_fd"]].assign(group=np.where(ranks > 0.5, "a", "b"))
    values = [measure[people.index.to_numpy()] for measure in abide_values()]
    return {
        name: _said(rng, values, table, formula, "motion")
        for name, formula in {
            "motion left out": "group + SITE_ID",
            "motion in the model": "group + SITE_ID + func_mean_fd",
        }.items()
    }


def other_scans(rng: Generator, fact: str) -> dict[str, Measures]:
    """Scan 20 of HCP's people one way, and the other 20 another."""
    regions, scans = rng.permutation(68)[:30], []
    for position, person in enumerate(rng.permutation(40)):
        first, second = (run[:, regions] for run in real_data.hcp_rest()[person][:2])
        runs = [first[:400]]
        if position >= 20 and fact == "repetition time":
            runs = [first[::3]]
        elif position >= 20 and fact == "cleaning":
            runs = [real_data.without_global_signal(rng, first[:400], 0.9)]
        elif position >= 20:
            runs = [first[:200], second[:200]]
        scans.append(list(map(real_data.whitened, runs)))
    column = {"repetition time": "tr", "cleaning": "pipeline", "runs": "n_runs"}[fact]
    table = grouped(np.arange(40) < 20).assign(**{column: np.repeat([1, 2], 20)})
    return {"default": _said(rng, all_measures(scans), table, "group", fact)}


def chance_alone(rng: Generator) -> dict[str, Measures]:
    """Give 40 children labels that mean nothing. The true held-out size is 0."""
    chosen, table = rng.permutation(200)[:40], grouped(np.arange(40) < 20)
    values = [measure[chosen] for measure in children()]
    sizes = SecondLevel("group").fit(values, table).held_out()
    covered = (sizes["leading_size_held_out_low"] <= 0) & (sizes["leading_size_held_out_high"] >= 0)
    return {"default": _said(rng, values, table, "group") | {"size_coverage": covered.mean()}}


OTHER_SCANS = {
    f"Q: groups differ in {fact}": partial(other_scans, fact=fact)
    for fact in ("repetition time", "cleaning", "runs")
}
