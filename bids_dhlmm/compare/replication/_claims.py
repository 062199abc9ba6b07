"""Turn what a contrast found into claims: weights on edges, and their size in other people."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bids_dhlmm._arrays import Bools, Floats
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare.checks._held_out import HeldOut
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.designs._hypotheses import Hypothesis
from bids_dhlmm.compare.replication._finding import NAMES, SIZES, Claims, Finding
from bids_dhlmm.compare.replication._regions import mean_connectome
from bids_dhlmm.errors import DesignError
from bids_dhlmm.measures import Connectomes
from bids_dhlmm.stats._groupings import all_levels, has_direction

#: How much picking overstates edges is measured on no more than so many of the clearest.
MOST_PICKED = 100


class _Claim(NamedTuple):
    claim: str
    name: str
    #: Its ``SIZES``, and (1, edges) of weights.
    sizes: Sequence[float]
    weights: sparse.csr_array


def finding_of(samples: Sequence[Sample], contrasts: Sequence[Contrast]) -> Finding:
    """Return what one question's ``contrasts`` found, under each measure of edges."""
    by_measure = {contrast.measure: contrast for contrast in contrasts}
    measures = [sample.values for sample in samples if isinstance(sample.values, Connectomes)]
    if not measures:
        raise DesignError("A finding is of edges, and these values are other numbers.")
    first = by_measure[measures[0].measure]
    if first.hypothesis is None or not first.hypothesis.directions:
        raise DesignError(
            f"{first.name!r} is a joint test or a curve, and has no one direction to test again. "
            "Share a slope, or a pair of levels; a reference level gives a factor its pairs."
        )
    if any(values.regions != measures[0].regions for values in measures):
        raise DesignError("The measures differ in their regions, or their order. Make them alike.")
    return Finding(
        first.name,
        first.hypothesis.axes,
        list(map(str, measures[0].regions)),
        first.n_complete,
        float(first.p_contrast_holm),
        first.alpha,
        [
            _Discovery(sample, sample.values, by_measure[sample.values.measure]).claims()
            for sample in samples
            if isinstance(sample.values, Connectomes)
        ],
    )


class _Discovery:
    """A discovery has one measure's values, and what a contrast found in them."""

    def __init__(self, sample: Sample, values: Connectomes, contrast: Contrast) -> None:
        assert contrast.hypothesis is not None
        self._sample, self._values, self._contrast = sample, values, contrast
        self._hypothesis: Hypothesis = contrast.hypothesis
        self._held_out, self._edges = HeldOut(sample), contrast.edges
        self._link = " → " if values.directed else " – "

    def claims(self) -> Claims:
        claims = [self._pattern(), *self._networks(), *self._components(), *self._single_edges()]
        rows = [[claim.claim, claim.name, *claim.sizes] for claim in claims]
        return Claims(
            self._values.measure,
            self._values.directed,
            pd.DataFrame(rows, columns=[*NAMES, *SIZES]),
            sparse.vstack([claim.weights for claim in claims], format="csr"),
            mean_connectome(self._values),
        )

    def _pattern(self) -> _Claim:
        """Ridge weights fit their own people almost perfectly, so they have no size as picked."""
        sizes = self._held_out.size(self._hypothesis)
        pattern = self._held_out.weights(self._hypothesis)
        pattern = pattern / (np.abs(pattern).max() or 1.0)
        return _Claim("pattern", "all edges", [np.nan, *sizes], sparse.csr_array(pattern[None]))

    def _networks(self) -> Iterator[_Claim]:
        """Claim a pair's mean if it moved as a whole, and otherwise its edges' signs."""
        pairs, values, testing = self._contrast.networks, self._values, self._sample.testing
        if pairs is None or not pairs["significant"].any():
            return
        family = testing.family(values.regions, values.directed)
        means = all_levels(values.regions, values.directed, testing.networks, family)[-1].means()
        means = sparse.csr_array(means)
        pairs = pairs[pairs["significant"]].sort_values(["p_perm", "z"], ascending=[True, False])
        shifted = has_direction(pairs)
        if shifted.any():
            columns = self._sample.scores(means)
            shrinking = self._shrinking(int(shifted.sum()), columns=columns)
        for number, pair in pairs.iterrows():
            name, weights = f"{pair['source']}{self._link}{pair['target']}", means[[number]]
            if shifted[number]:
                size = abs(pair["effect_size"])
                sizes = [size, *size * shrinking]
                yield _Claim("networks", name, sizes, weights * np.sign(pair["effect"]))
            else:
                members = weights.toarray()[0] > 0
                yield self._as_one("networks", name, members, among=members)

    def _components(self) -> Iterator[_Claim]:
        if (components := self._contrast.components) is None:
            return
        for row in components[components["significant"]].itertuples():
            members = self._edges["component"].eq(row.component).fillna(False).to_numpy(dtype=bool)
            yield self._as_one("component", f"connected set of {row.n_edges} edges", members)

    def _single_edges(self) -> Iterator[_Claim]:
        edges = self._edges
        significant = edges[edges["significant"] | (edges["p_perm"] <= self._contrast.alpha)]
        if significant.empty:
            return
        shrinking = self._shrinking(min(len(significant), MOST_PICKED))
        for edge in significant.sort_values("p", kind="stable").itertuples():
            weights = sparse.csr_array(
                ([np.sign(edge.effect)], [edge.Index], [0, 1]), (1, len(edges))
            )
            name, size = f"{edge.source}{self._link}{edge.target}", abs(edge.effect_size)
            yield _Claim("edges", name, [size, *size * shrinking], weights)

    def _as_one(self, claim: str, name: str, members: Bools, among: Bools | None = None) -> _Claim:
        """Add up some edges, each with its own sign and in its own units of error.

        For its size in other people, each fold picks as many edges anew, from those ``among``.
        """
        signed = np.sign(self._edges["effect"]) / self._edges["se"]
        weights = np.where(members & np.isfinite(signed), signed, 0.0)
        sizes = self._held_out.leading(
            self._hypothesis, lambda: self._sample.columns(among), int(members.sum()), as_one=True
        )
        return _Claim(claim, name, sizes.tolist(), sparse.csr_array(weights[None]))

    def _shrinking(self, count: int, columns: Floats | None = None) -> Floats:
        """Return the share of their size that the leaders keep in others, and its interval."""
        picked, *held_out = self._held_out.leading(
            self._hypothesis, self._sample.columns if columns is None else lambda: [columns], count
        )
        return np.array(held_out) / picked
