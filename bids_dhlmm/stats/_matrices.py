"""``Matrices`` holds scans of which only a matrix of connections is known."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.settings import MATRIX_KINDS
from bids_dhlmm.stats._limits import FEWEST_MATRIX_FRAMES, MAX_FRAMES
from bids_dhlmm.stats._matrix_checks import check_correlations, in_one_form, kind_by_diagonal
from bids_dhlmm.stats._storage import Lazy


@dataclass(frozen=True, eq=False)
class Matrices:
    """Matrices hold a connectivity matrix for each scan, and can be given in place of time series.

    The diagonal may hold anything but varying numbers, and one triangle may be empty. A region
    whose values are all NaN is missing. ``matrices[rows]`` chooses scans by position or by a mask.

    Parameters
    ----------
    data : array of shape (scans, p, p), list or Series
        For each scan, a matrix or a list of its runs' matrices. DataFrames are matched by name.
    kind : {"correlation", "fisher-z", "covariance", "raw"}, optional
        What the values are; "raw" is anything else, such as streamline counts. It is needed unless
        the diagonal is all 1 or all infinite.
    frames : int or array of shape (scans,), optional
        How many frames each matrix came from. For a scan with several runs, it may be a list.
    regions : list, optional
        The regions' names; by default the DataFrames' columns, or positions.
    index : pandas Index, optional
        The scans' labels, by which a table's rows are matched to them.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_dhlmm import ConnectomeMeasure, Matrices, MixedEffectGGM
    >>> series = np.random.default_rng(0).normal(size=(30, 5, 100))
    >>> series[:, 1] += 0.5 * series[:, 0]
    >>> matrices = Matrices([np.corrcoef(scan) for scan in series], frames=100)
    >>> edges = MixedEffectGGM().fit(matrices).edges()
    >>> edges.query("significant")[["source", "target"]].to_numpy().tolist()
    [[0, 1]]
    >>> ConnectomeMeasure("tangent").fit_values(matrices).shape
    (30, 10)
    """

    data: Any = field(repr=False)
    kind: str | None = None
    frames: Any = field(default=None, repr=False)
    regions: Any = field(default=None, repr=False)
    index: pd.Index | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        data, index = self.data, None if self.index is None else pd.Index(self.index)
        if isinstance(data, pd.Series):
            data, index = data.tolist(), data.index if index is None else index
        if isinstance(data, pd.DataFrame) or getattr(data, "ndim", 3) < 3 or not len(data):
            raise BadData("data must have a matrix for each scan: its shape is (scans, p, p).")
        if getattr(data, "ndim", 0) == 3 and data.shape[0] == data.shape[1] != data.shape[2]:
            raise BadData(
                f"data has the shape {data.shape}, with the scans last, as in MATLAB. Give "
                "np.moveaxis(data, 2, 0)."
            )
        if index is not None and len(index) != len(data):
            raise BadData(f"index has {len(index)} entries for {len(data)} scans.")
        vars(self).update(data=data, index=index)
        first = self._given(0)[0]
        names = first.columns if isinstance(first, pd.DataFrame) else range(len(first))
        regions = list(names if self.regions is None else self.regions)
        if len(set(regions)) < len(regions):
            raise BadData("Some regions share a name. Give each its own.")
        vars(self).update(regions=regions, frames=self._frames_by_run())
        vars(self).update(kind=self._settled_kind())
        if not isinstance(data, Lazy):  # The command's were checked when they were stored.
            self._check()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the number of scans, and that of regions twice."""
        return len(self), len(self.regions), len(self.regions)

    @property
    def scan_frames(self) -> Floats:
        """Return each scan's frames, over all its runs; NaN if they are not known."""
        return np.array([sum(of_runs) for of_runs in self.frames], dtype=float)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> "Matrices":
        """Return some of the scans."""
        rows = rows[0] if isinstance(rows, tuple) else rows  # scikit-learn writes X[rows, ...].
        chosen = np.atleast_1d(np.arange(len(self))[rows]).tolist()
        data: Any = Lazy(self.data.__getitem__, chosen)
        data = data if isinstance(self.data, Lazy) else list(data)
        index = None if self.index is None else self.index[chosen]
        return Matrices(data, self.kind, [self.frames[k] for k in chosen], self.regions, index)

    def runs(self, scan: int) -> list[Floats]:
        """Return a scan's full matrices: of correlations, unless the kind is "raw"."""
        where = self._name(scan)
        return [
            in_one_form(self._values(run, where), str(self.kind), where)
            for run in self._given(scan)
        ]

    def pooled(self, scan: int) -> Floats:
        """Return the mean of a scan's matrices, weighted by their frames. It has every region."""
        matrix = np.average(self.runs(scan), 0, np.nan_to_num(self.frames[scan], nan=1))
        if missing := [self.regions[k] for k in np.flatnonzero(np.isnan(matrix.diagonal()))]:
            raise BadData(
                f"{self._name(scan)} lacks the regions {missing[:5]}. Leave out it, or those."
            )
        return matrix

    def _name(self, scan: int) -> str:
        return f"The matrix of scan {scan if self.index is None else self.index[scan]}"

    def _given(self, scan: int) -> Sequence[Any]:
        item = self.data[scan]
        has_runs = not isinstance(item, pd.DataFrame) and len(item) and np.ndim(item[0]) == 2
        return list(item) if has_runs else [item]

    def _values(self, run: Any, where: str) -> Floats:
        if isinstance(run, pd.DataFrame) and set(run.columns) == set(self.regions):
            if set(run.index) != set(self.regions) and len(run) == run.shape[1]:
                run = run.set_axis(run.columns)
            run = run.loc[self.regions, self.regions] if len(run) == run.shape[1] else run
        elif isinstance(run, pd.DataFrame) and list(run.columns) != list(range(run.shape[1])):
            odd = sorted(map(str, set(run.columns) ^ set(self.regions)))
            raise BadData(f"{where} and the others do not share the regions {odd[:5]}.")
        values = np.asarray(run, dtype=float)
        if values.ndim == 2 and len(values) == values.shape[1] != len(self.regions):
            raise BadData(
                f"{where} has {len(values)} regions, and not {len(self.regions)}. Use one atlas."
            )
        return values

    def _settled_kind(self) -> str:
        if self.kind is not None:
            if self.kind not in MATRIX_KINDS:
                raise ValueError(f"kind must be one of {list(MATRIX_KINDS)}, not {self.kind!r}.")
            return self.kind
        given = (run for scan in range(len(self)) for run in self._given(scan))
        kinds = {kind_by_diagonal(np.atleast_2d(self._values(run, "A matrix"))) for run in given}
        if len(kinds) > 1 or (kind := kinds.pop()) is None:
            raise BadData(
                "The diagonals do not say whether these are correlations or Fisher's z. Give "
                f"kind, as one of {list(MATRIX_KINDS)}."
            )
        return kind

    def _frames_by_run(self) -> list[list[float]]:
        frames: Any = np.nan if self.frames is None else self.frames
        if isinstance(frames, pd.Series) and self.index is not None:
            frames = frames.reindex(self.index) if self.index.isin(frames.index).any() else frames
        by_scan: list[Any] = [frames] * len(self) if isinstance(frames, Real) else list(frames)
        if len(by_scan) != len(self):
            raise BadData(f"frames has {len(by_scan)} entries for {len(self)} scans.")
        by_run = [
            [float(count)] * len(self._given(k))
            if isinstance(count, Real)
            else list(map(float, count))
            for k, count in enumerate(by_scan)
        ]
        counts = np.concatenate(by_run)
        is_count = (counts >= FEWEST_MATRIX_FRAMES) & (counts <= MAX_FRAMES)
        if not (is_count.all() or np.isnan(counts).all()):
            raise BadData(
                f"frames has {counts[~is_count][0]:g}. Give every scan a number from "
                f"{FEWEST_MATRIX_FRAMES} to {MAX_FRAMES}, or give none."
            )
        return by_run

    def _check(self) -> None:
        for scan in range(len(self)):
            if len(runs := self.runs(scan)) != len(self.frames[scan]):
                raise BadData(f"frames must have a number for each run of scan {scan}.")
            for matrix in runs if self.kind != "raw" else ():
                check_correlations(matrix, self._name(scan))


def in_order_of(matrices: Matrices, regions: list[Hashable]) -> Matrices:
    """Put named regions in the order of ``regions``. Unnamed ones are taken to be in it."""
    if matrices.regions == regions:
        return matrices
    positions = list(range(len(regions)))
    if set(matrices.regions) == set(regions):
        order = pd.Index(matrices.regions, tupleize_cols=False).get_indexer(regions).tolist()
    elif len(matrices.regions) == len(regions) and positions in (matrices.regions, regions):
        order = positions
    else:
        odd = sorted(map(str, set(matrices.regions) ^ set(regions)))
        raise BadData(f"These matrices and the first do not share the regions {odd[:5]}.")
    scans = Lazy(
        lambda scan: [run[np.ix_(order, order)] for run in matrices.runs(scan)],
        range(len(matrices)),
    )
    return Matrices(scans, kind_once_read(matrices), matrices.frames, regions, matrices.index)


def joined(parts: Sequence[Matrices]) -> Matrices:
    """Return the scans of all the ``parts``, with their regions in the first one's order."""
    if len({kind_once_read(part) for part in parts}) > 1:
        raise BadData("Raw matrices cannot be compared with correlations. Give one kind.")
    parts = [in_order_of(part, parts[0].regions) for part in parts]
    places = [(part, scan) for part in parts for scan in range(len(part))]
    scans = Lazy(lambda k: places[k][0].runs(places[k][1]), range(len(places)))
    frames = [of_runs for part in parts for of_runs in part.frames]
    return Matrices(scans, kind_once_read(parts[0]), frames, parts[0].regions)


def kind_once_read(matrices: Matrices) -> str:
    """Return the kind of what ``runs`` gives."""
    return "raw" if matrices.kind == "raw" else "correlation"
