"""Compute people's values for a contrast's leading findings, and the model's means that go with
them.

The means come from the rows of the design that the test is made of, so their differences are the
effects in the contrast's tables.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._band import band
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._levels import has_order
from bids_dhlmm.compare.designs._terms import Factor
from bids_dhlmm.compare.inference._regression import LinearModel

#: The ``person`` of a row that holds a mean.
MEAN = -1


def with_leading(
    contrast: Contrast, values: pd.DataFrame, design: Design, model: LinearModel
) -> Contrast:
    """``values`` are scans × findings. What the contrast is not about is set to its average."""
    hypothesis = contrast.hypothesis
    assert hypothesis is not None
    factors = design.factors_of(hypothesis)
    coef = model.solver @ model.weighted(values.to_numpy())
    codes = {factor: design.coding.codes[factor] for factor in factors}
    curve = _columns_of_curve(design, factors)
    for factor in curve:  # Either part of a number is drawn along the number itself.
        assert factor.unparted is not None
        centred = (factor.unparted - factor.unparted.mean()).to_numpy()
        codes[factor] = centred + design.coding.codes[factor].mean()
    mean_rows = _mean_rows(design, codes)
    expected = mean_rows @ coef
    rows = values + (expected - design.matrix @ coef)
    margins = None
    if curve:
        lasting = design.coding.cells([factor for factor in factors if not factor.numeric])[0]
        margins = band(model, hypothesis.groups, mean_rows, lasting, values, contrast.alpha)
    drawn = tuple(factor for factor in codes if factor not in curve[1:])
    contrast = replace(contrast, people=_table(design, drawn, rows, expected, model, margins))
    if not hypothesis.within:
        return replace(contrast, leading=rows.groupby(design.people).mean())
    groups = pd.Categorical.from_codes(hypothesis.groups, hypothesis.labels or [""])
    index = pd.MultiIndex.from_arrays([design.people, groups, design.course(hypothesis)])
    contrast = replace(contrast, courses=rows.set_axis(index))
    if design.terms.paired is None:
        return contrast
    changes = rows.mul(design.signs_of_change(), axis=0).groupby(design.people).sum()
    return replace(contrast, leading=changes)


def _columns_of_curve(design: Design, factors: tuple[Factor, ...]) -> list[Factor]:
    """If the term's one number is part of a curve, return all that curve's columns, its own first.

    They are those of ``s(age)``, or else terms such as ``age`` and ``I(age ** 2)``.
    """
    numbers = [factor for factor in factors if factor.numeric]
    if len(numbers) != 1 or (along := numbers[0].along) is None:
        return []
    others = [
        factor
        for factor in design.factors
        if factor is not numbers[0]
        and factor.part == numbers[0].part
        and factor.along is not None
        and factor.along.name == along.name
    ]
    return [*numbers, *others] if others else []


def _mean_rows(design: Design, places: dict[Factor, Floats]) -> Floats:
    """Return the design's mean row at each scan's place, which is its code for each factor."""
    rows = np.zeros(design.matrix.shape)
    ranges = [(0, 1) if factor.numeric else np.unique(codes) for factor, codes in places.items()]
    for corner in product(*ranges):  # A row is linear in each number.
        shares = np.ones(len(rows))
        for (factor, codes), at in zip(places.items(), corner, strict=True):
            shares *= (codes if at else 1 - codes) if factor.numeric else codes == at
        rows += shares[:, None] * design.coding.mean_row(dict(zip(places, corner, strict=True)))
    return rows


def _table(
    design: Design,
    factors: tuple[Factor, ...],
    rows: pd.DataFrame,
    expected: Floats,
    model: LinearModel,
    margins: Floats | None,
) -> pd.DataFrame | None:
    """Return a row for each finding, person and place; None if the term has two numbers.

    A curve has ``margins``, which its band reaches above and below each mean.
    """
    if sum(factor.numeric for factor in factors) > 1:
        return None
    axis = max(reversed(factors), key=lambda factor: (factor.numeric, factor.varies))
    # Within people, the model leaves out the level that each group has.
    lasting = design.coding.cells([factor for factor in factors if not factor.varies])[0]
    weights = pd.Series(model.roots[:, 0] ** 2)
    shares = weights / weights.groupby(lasting).transform("sum")
    levels = (rows - expected).mul(shares, axis=0).groupby(lasting).transform("sum")
    means, by = levels + expected, [factor for factor in factors if factor is not axis]
    change = design.terms.paired in by and not axis.varies
    if change:  # A paired change is drawn against the number that explains it.
        by.remove(design.terms.paired)  # type: ignore[arg-type]
        signs = 2 * design.signs_of_change()
        rows, means = rows.mul(signs, axis=0), means.mul(signs, axis=0)
    cells, labels = design.coding.cells(by)
    along = None if margins is None else axis.along
    keys: dict[str, Any] = {
        "group": pd.Categorical.from_codes(cells, labels or [""]),
        "at": axis.values if along is None else along,
    }
    if not axis.numeric:
        names = list(map(str, design.coding.levels[axis]))
        ordered = axis.varies and has_order(axis.values)
        keys["at"] = pd.Categorical.from_codes(design.coding.codes[axis], names, ordered=ordered)
    parts = []
    for people, values in ((design.people, rows), (np.full(len(rows), MEAN), means)):
        index = pd.MultiIndex.from_frame(pd.DataFrame({"person": people, **keys}))
        averaged = values.set_axis(index).groupby(level=[0, 1, 2], observed=True).mean()
        parts += [
            column.rename("value").reset_index().assign(finding=" ".join(name))
            for name, column in averaged.items()
        ]
    table = pd.concat(parts, ignore_index=True)[["finding", "person", "group", "at", "value"]]
    if margins is not None and not change:
        by_place = pd.DataFrame(margins).groupby(list(keys.values()), observed=True).mean()
        reach = pd.Series(by_place.to_numpy().T.ravel(), table.index[table["person"] == MEAN])
        table = table.assign(band_low=table["value"] - reach, band_high=table["value"] + reach)
    table.attrs = {"axis": axis.name, "within": axis.varies, "change": change}
    if along is not None:
        table.attrs["axis"] = str(along.name)
    elif axis.part == "within":
        table.attrs["axis"] += ", from the person's mean"
    return table
