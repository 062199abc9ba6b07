"""Build the hypotheses of each term, from the rows of the model that its levels have on average."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare.designs._coding import Coding
from bids_dhlmm.compare.designs._hypotheses import Axis, Hypothesis, level_contrasts
from bids_dhlmm.compare.designs._terms import Factor, Term, Terms, label_of

#: With more occasions than this and no reference, each is compared with the first only.
ALL_PAIRS = 5
#: Levels that do not say what they are of.
_VAGUE = {"yes", "no", "y", "n", "true", "false", "high", "low", "present", "absent"}


class Questions:
    """Each term is tested at the sample's average of the others, whatever it interacts with."""

    def __init__(self, coding: Coding, terms: Terms, references: Mapping[str, Hashable]) -> None:
        self._coding, self._terms, self._references = coding, terms, references
        self._change = ""
        if terms.paired:
            self._change = "{} minus {}".format(
                *self._sides(terms.paired, *self._pair(terms.paired))
            )

    def all(self) -> Iterator[tuple[Term, Hypothesis]]:
        terms = self._terms
        tested = [term for term in terms.tested if term in self._coding.columns]
        tested.sort(key=lambda term: term[0] in terms.adjusting)
        groups: list[Term] = [term for term in tested if term == (terms.group,) and terms.paired]
        for term in groups:
            yield from ((term, hypothesis) for hypothesis in self._of(term))
        yield from self._changes()
        siblings: dict[str | Term, list[Term]] = {}
        for term in tested[len(groups) :]:
            is_curved = any(factor.bend is not None for factor in term)
            siblings.setdefault(label_of(term) if is_curved else term, []).append(term)
        for term, *bends in siblings.values():
            hypotheses = self._of_curve([term, *bends]) if bends else self._of(term)
            yield from ((term, hypothesis) for hypothesis in hypotheses)

    def _of_curve(self, terms: list[Term]) -> Iterator[Hypothesis]:
        """Test the columns of a curve together, and unless it is in an interaction, its bends."""
        columns = [next(self._of(term)) for term in terms]
        # Effects are per SD of a column. A joint test's detectable size is that of the gap between
        # two rows, whose error is √2 times one row's.
        scales = [prod(f.values.std(ddof=0) for f in term if f.numeric) for term in terms]
        rows = [column.rows * scale for column, scale in zip(columns, scales, strict=True)]
        joint = replace(columns[0], rows=np.vstack(rows) / np.sqrt(2), sides=(), directions=())
        if len(terms[0]) > 1:
            yield joint
            return
        yield replace(joint, kind="curve")
        bends = [row for row, (factor,) in zip(rows, terms, strict=True) if factor.bend]
        curvature = replace(joint, name=f"{joint.name} curvature", kind="curvature")
        if len(bends) > 1:
            yield replace(curvature, rows=np.vstack(bends) / np.sqrt(2))
        else:
            ways = tuple(f"bends {way} with {joint.plain_term}" for way in ("upward", "downward"))
            yield replace(curvature, rows=bends[0], directions=ways, axes=(Axis(curvature.name),))

    def _of(self, term: Term) -> Iterator[Hypothesis]:
        coding, varies = self._coding, any(factor.varies for factor in term)
        lasting = [factor for factor in term if not factor.varies]
        if len(term) == 1 and term[0].numeric:  # The groups may differ in noise along it.
            lasting += filter(None, [self._terms.leading])
        change = "" if varies else self._change
        points = [(1.0, 0.0) if f.numeric else range(len(coding.levels[f])) for f in term]
        fixed = (dict(zip(term, at, strict=True)) for at in product(*points))
        means = np.array([self._mean_row(point, bool(change)) for point in fixed])
        # In a paired analysis a number has only its slope within people, under its own name.
        name = ":".join(f.name for f in term) if self._terms.paired else label_of(term)
        common = Hypothesis(
            name,
            "",
            label_of(term),
            means,
            *coding.cells(lasting),
            by_default=term[0] not in self._terms.adjusting,
            within=varies or bool(change),
            change=change,
            numeric=any(factor.numeric for factor in term),
            axes=(self._axis(self._terms.paired),) if change and self._terms.paired else (),
        )
        if len(term) == 1 and not term[0].numeric:
            return self._of_factor(term[0], common)
        return iter([self._of_product(term, common)])

    def _of_factor(self, factor: Factor, common: Hypothesis) -> Iterator[Hypothesis]:
        levels, means = self._coding.levels[factor], common.rows
        as_groups = factor is self._terms.group and not factor.varies
        name = "omnibus" if as_groups else common.name
        rows = level_contrasts(len(levels)) @ means
        joint = [replace(common, name=name, kind="omnibus", rows=rows)] if len(levels) > 2 else []
        if factor.varies:
            yield from joint
        for a, b in self._pairs(factor, as_groups):
            sides = self._sides(factor, a, b)
            # The names of files stay short where the levels are words.
            plain = as_groups or any(map(str.isalpha, "".join(map(str, levels))))
            plain = plain or (factor.varies and not self._terms.paired and len(self._moving) == 1)
            yield replace(
                common,
                name=f"{levels[a] if plain else sides[0]} vs {levels[b]}",
                kind="change" if factor.varies else "difference",
                rows=means[a : a + 1] - means[b],
                sides=sides,
                directions=_higher(sides, common.change),
                pair=(levels[a], levels[b]),
                axes=(*common.axes, Axis(factor.label, (str(levels[a]), str(levels[b])))),
                to_reference=levels[b] == self._references.get(factor.label, object()),
            )
        if not factor.varies:
            yield from joint

    def _of_product(self, term: Term, common: Hypothesis) -> Hypothesis:
        """Test a slope or an interaction.

        A nested term is tested at each level of what it is in.
        """
        coding = self._coding
        parts: list[Any] = []
        for factor in term:
            size = 2 if factor.numeric else len(coding.levels[factor])
            crossed = factor.numeric or coding.has([f for f in term if f is not factor])
            sign = -1 if size == 2 and not factor.numeric and self._pair(factor)[0] else 1
            parts.append(sign * level_contrasts(size) if crossed else np.eye(size))
        if all(np.array_equal(part, np.eye(len(part))) for part in parts):
            parts = [level_contrasts(len(common.rows))]
        rows = reduce(np.kron, parts) @ common.rows
        if len(rows) == 1:
            common = replace(common, axes=(*common.axes, *map(self._axis, term)))
        if len(term) == 1:
            subject = f"{common.change} " if common.change else ""
            words = tuple(f"{subject}{verb} with {common.term}" for verb in ("rises", "falls"))
            return replace(common, kind="slope", rows=rows, directions=words)
        if len(rows) > 1:
            return replace(common, kind="interaction", rows=rows)
        # Said of the factor that best serves as the groups.
        by = min(term, key=lambda factor: (factor.numeric, factor.varies))
        inner = [self._phrase(factor) for factor in term if factor is not by]
        subject = " by ".join(filter(None, [common.change, *inner]))
        if by.numeric:
            words = tuple(f"{subject} {verb} with {by.label}" for verb in ("rises", "falls"))
        else:
            words = _higher(self._sides(by, *self._pair(by)), subject)
        sides = tuple(map(self._phrase, term))
        return replace(common, kind="interaction", rows=rows, sides=sides, directions=words)

    def _changes(self) -> Iterator[tuple[Term, Hypothesis]]:
        """A paired analysis tests the change in everyone, or in each group."""
        if (visit := self._terms.paired) is None:
            return
        by = [group for group in [self._terms.group] if group and not group.varies]
        (cells, labels), pair = self._coding.cells(by), self._pair(visit)
        name = " vs ".join(str(self._coding.levels[visit][k]) for k in pair)
        for k, subgroup in enumerate([(label,) for label in labels] or [()]):
            yield (
                (visit, *by),
                Hypothesis(
                    " in ".join([name, *subgroup]),
                    "change",
                    "",
                    self._mean_row(dict.fromkeys(by, k), True)[None],
                    cells,
                    labels,
                    subgroup,
                    within=True,
                    change=self._change,
                    directions=_higher(self._sides(visit, *pair)),
                    axes=(self._axis(visit), *(Axis(group.label, subgroup) for group in by)),
                ),
            )

    @property
    def _moving(self) -> list[Factor]:
        """Return the factors that vary within people and whose levels are mere numbers."""
        levels = self._coding.levels.items()
        return [
            f
            for f, labels in levels
            if f.varies and not any(map(str.isalpha, "".join(map(str, labels))))
        ]

    def _mean_row(self, fixed: Mapping[Factor, float], of_change: bool) -> Floats:
        if not of_change or (visit := self._terms.paired) is None:
            return self._coding.mean_row(fixed)
        first, second = (self._coding.mean_row({**fixed, visit: k}) for k in self._pair(visit))
        return first - second

    def _pairs(self, factor: Factor, as_groups: bool = False) -> list[tuple[int, int]]:
        """Return the positions of the levels to compare. The second of each pair is subtracted."""
        levels: list[Any] = self._coding.levels[factor]
        everyone = list(combinations(range(len(levels)), 2))
        if factor.label in self._references and not as_groups:
            base = levels.index(self._references[factor.label])
            return [(k, base) for k in range(len(levels)) if k != base]
        if factor.varies and not self._terms.paired:
            return [(b, a) for a, b in everyone if not a or len(levels) <= ALL_PAIRS]
        return everyone if as_groups or len(levels) == 2 else []

    def _pair(self, factor: Factor) -> tuple[int, int]:
        return self._pairs(factor)[0]

    def _sides(self, factor: Factor, *positions: int) -> tuple[str, ...]:
        """Codes such as 1 and 2, or yes and no, do not say what they stand for."""
        labels = [str(level) for level in self._coding.levels[factor]]
        start = f"{factor.label} " if are_vague(labels) else ""
        return tuple(start + labels[k] for k in positions)

    def _axis(self, factor: Factor) -> Axis:
        if factor.numeric:
            return Axis(factor.label)
        levels = self._coding.levels[factor]
        return Axis(factor.label, tuple(str(levels[k]) for k in self._pair(factor)))

    def _phrase(self, factor: Factor) -> str:
        if factor.numeric:
            return f"the slope of {factor.label}"
        return "{} minus {}".format(*self._sides(factor, *self._pair(factor)))


def are_vague(levels: Sequence[str]) -> bool:
    """Say whether levels leave open what they are of."""
    return all(level.casefold() in _VAGUE or not any(map(str.isalpha, level)) for level in levels)


def _higher(sides: tuple[str, ...], subject: str = "") -> tuple[str, ...]:
    start = f"{subject} is " if subject else ""
    return tuple(f"{start}{word} in {sides[0]} than in {sides[1]}" for word in ("higher", "lower"))
