"""Write the fitted measures and the scans' own values, as files; and how they were made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm import __version__
from bids_dhlmm._arrays import Floats
from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis
from bids_dhlmm.analyses.measures._words import fitting_methods, serial_treatment
from bids_dhlmm.measures import ConnectomeMeasure
from bids_dhlmm.measures._measure import to_archive
from bids_dhlmm.measures._of_matrices import SHRINKAGE
from bids_dhlmm.report._section import Page
from bids_dhlmm.report._tables import (
    Name,
    Output,
    arrays,
    table,
)
from bids_dhlmm.signal._task import BASELINE
from bids_dhlmm.stats._inference import edge_values
from bids_dhlmm.stats._storage import Computed
from bids_dhlmm.study._store import GroupFit, Measured

_ARRAYS = {
    "effects": "In the shape of values: pseudo-values, whose mean is the effect.",
    "participant_id": "The subject of each row.",
    "regions": "The regions that were fitted.",
    "values": "Scans × edges, in the edge table's order: each scan's own estimate.",
    "weights": "Each subject's share of the information, with mean 1: the weights for values.",
    "condition": "The occasion of each row.",
    "keys": "A summary of each row's frames, by which resampling deals its signs.",
    "reversal_gaps": "In the shape of values: those less the same with time reversed.",
    "pooled": "Regions × regions: the correlations of all frames together, for the level pattern.",
    "frames": "The frames behind each row's matrices; NaN if they are not known.",
    "present": "For each edge, whether enough scans have it for it to be tested.",
}
_COLUMNS = {
    "scan": "The row's name.",
    "participant_id": "The subject.",
    "cluster_id": "The subject's family, or other cluster.",
    "mean_fd": "Mean framewise displacement in mm.",
    "frames_kept": "Frames that were not censored.",
}
_NOT_TO_POOL = (
    "These values are not to be pooled with another cohort's. Each "
    "cohort's carry the error of its own fit, which gives the label away to a test or a "
    "classifier. Use {}.npz, which comes from one fit to everyone."
)


@dataclass(frozen=True)
class Measures(Analysis):
    of_question = False

    @property
    def _without_model(self) -> list[Measured]:
        return [tested for tested in self.study.tested if tested.values.measure != "direct"]

    def tables(self) -> Iterator[Output]:
        study, origin = self.study, self.study.origin
        for measure, values, *_ in filter(None, [study.direct, *self._without_model]):
            desc, sidecar = study.desc(values.measure), study.sidecar(values.measure)
            if hasattr(measure, "regions_"):
                about = {"Description": "The fitted measure, for ConnectomeMeasure.load."}
                content = to_archive(measure, origin.source if origin else None)
                yield arrays(Name("measure", desc), content, about | sidecar)
            yield _scans(Name("scans", desc), study.table)
        for fit in filter(None, [*study.groups, study.common]):
            yield self._subjects(fit)
        for values in (tested.values for tested in self._without_model):
            data = Computed(values.data.shape, np.float32, values.data.__getitem__)
            content = {"values": data, "weights": values.weights, "keys": values.keys}
            content |= {"frames": values.frames, "present": values.present}
            sources = study.series_of((study.common or study.store.everyone).rows)
            sidecar = study.sidecar(values.measure) | {"Sources": sources}
            scans = study.store.scans
            occasions = list(filter(None, scans["occasion"])) if origin else []
            name = Name("values", values.measure)
            yield self._by_scan(name, list(scans["participant_id"]), occasions, content, sidecar)

    def methods(self, page: Page) -> list[str]:
        study = self.study
        if study.store.of_matrices:
            text = self._of_matrices()
        else:
            first = study.direct or study.store.measured("correlation")
            text = [f"Each run was z-scored{self._treatment(first.measure)}."]
        if chosen := study.question.conditions:
            rule = "the frames at which only its own canonical response was above half its height"
            if BASELINE in chosen:
                rule += ", the baseline being where all responses summed to under a quarter"
            text.append(f"Then {listed(chosen)} each got {rule}.")
            if len(chosen) > 1:
                text.append(
                    "Where they differed in size within a run, the commoner was filtered to lose "
                    "as much of each frequency as the rarest had lost to the regression, and was "
                    "valued in windows of as many frames."
                )
        if not study.fits:
            return [" ".join([*text, f"The analyses were made with bids-dhlmm {__version__}."])]
        text += self._fitting()
        if study.directed and (others := self._without_model):
            how = self._treatment(others[0].measure).removeprefix(" and ")
            if how:
                text.append(f"For the measures that need no model, each run was also {how}.")
        if study.groups and study.tested and study.common:
            text.append("Comparisons used one further fit to everyone, without labels.")
        return [" ".join(text)]

    def _of_matrices(self) -> list[str]:
        """Say how measures of matrices differ from those of series."""
        text = []
        if self.study.fits:
            text.append(
                "The model needs only cross-products, so it was fitted to rows that had each "
                "scan's correlations."
            )
        for values in (measured.values for measured in self._without_model):
            if values.measure == "tangent":
                text.append(
                    f"For tangent values, each matrix was shrunk by {SHRINKAGE:g} towards the "
                    "identity."
                )
            if values.present is not None:
                text.append(
                    f"We tested the {values.present.sum():,} of {len(values.present):,} edges that "
                    f"were not zero in at least {self.study.question.min_presence:.0%} of the "
                    "scans, whatever their labels."
                )
        return text

    def _subjects(self, fit: GroupFit) -> Output:
        study, model = self.study, fit.estimator
        n_edges = edge_values(model.effect_[None], model.directed).shape[1]
        shape = (len(fit.participants), n_edges)

        def effects(part: slice) -> Floats:
            return edge_values(model.subject_effects_[part], model.directed)

        content = {
            "effects": Computed(shape, np.float32, effects),
            "values": Computed(shape, np.float32, model._values),
            "weights": model.subject_weights_,
        }
        name, sidecar = Name("subjects", study.desc()), study.sidecar_of(fit)
        if fit.name:
            everyones = name.after(study.origin.stem if study.origin else "")
            sidecar = {"Warning": _NOT_TO_POOL.format(everyones)} | sidecar
        elif study.direct is not None:
            content |= {"keys": study.direct.values.keys, "pooled": study.direct.values.pooled}
            content["frames"] = study.direct.values.frames
            if (gaps := study.direct.values.reversal_gaps) is not None:
                content["reversal_gaps"] = Computed(shape, np.float32, gaps.__getitem__)
        name = name._replace(of=study.cohort_of(fit))
        return self._by_scan(name, fit.participants, fit.occasions, content, sidecar)

    def _by_scan(
        self,
        name: Name,
        participants: Sequence[str],
        occasions: Sequence[str],
        content: dict[str, Any],
        sidecar: dict[str, Any],
    ) -> Output:
        content = content | {
            "participant_id": np.array(participants),
            "regions": np.array(list(map(str, self.study.regions.used["name"]))),
            "condition": np.array(occasions) if occasions else None,
        }
        content = {key: content[key] for key in _ARRAYS if content.get(key) is not None}
        return arrays(name, content, {"Arrays": {key: _ARRAYS[key] for key in content}} | sidecar)

    def _treatment(self, measure: ConnectomeMeasure) -> str:
        """Say what followed z-scoring."""
        if measure.kind == "direct" and self.study.directed:
            return ""
        factors = [fit.facts.get("downsample_factor") for fit in self.study.fits]
        known = dict.fromkeys(map(str, filter(None, [*factors, measure.downsample_factor])))
        return serial_treatment(measure, list(known))

    def _fitting(self) -> list[str]:
        study, estimator = self.study, self.study.main_fit.estimator
        if study.groups:
            sizes = [f"{fit.name} (n = {len(fit.people)})" for fit in study.groups]
            fitted = f"separately to {listed(sizes)}"
        else:
            fitted = f"to {len(study.main_fit.people)} subjects"
        chosen = [fit.estimator.a_ for fit in study.fits]
        return fitting_methods(study.directed, fitted, estimator.a, chosen, estimator.random_state)


def _scans(name: Name, scans: pd.DataFrame) -> Output:
    rows = scans.reset_index()
    sidecar = {
        "Description": "A row for each row of the subjects' values: its person, its occasion, the "
        "columns of the design, and the frames that were not censored.",
        "Categorical": list(rows.select_dtypes(exclude="number")),
        "Order": {
            name: list(map(str, column.cat.categories))
            for name, column in rows.select_dtypes("category").items()
            if column.cat.ordered
        },
    }
    meanings = {column: _COLUMNS.get(column, "As the design has it.") for column in rows}
    return table(name, rows, sidecar, meanings)
