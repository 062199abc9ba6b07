"""Work out what a folder holds, and which of its runs the user asked for."""

import glob
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bids_dhlmm.errors import AppError, InvalidDataset, LeftOut, NoInput, NoMatch, UsageError
from bids_dhlmm.io.find import _layout as layout
from bids_dhlmm.io.find._fmriprep import add_images
from bids_dhlmm.io.find._index import Index
from bids_dhlmm.io.find._joined import JOINED, joined_among
from bids_dhlmm.io.find._listings import listings_in
from bids_dhlmm.io.find._names import entities_of, extension_of, suffix_of, without_prefix
from bids_dhlmm.io.find._other_tools import add_series
from bids_dhlmm.io.find._plain import find_plain
from bids_dhlmm.io.find._runs import NOT_CHOSEN, Found, Run, Skipped
from bids_dhlmm.io.text import present, read_json
from bids_dhlmm.io.text._decoding import is_archive
from bids_dhlmm.settings import Selection

_KINDS = (layout.SERIES, layout.BOLD, layout.DENOISED)
_FLAGS = {"sub": "--participant-label", "ses": "--session-label", "task": "--task-id"}


def discover(
    bids_dir: Path,
    selection: Selection,
    output_dir: Path,
    work_dir: Path | None = None,
    table: Path | None = None,
) -> Found:
    """Find the runs. A series is opened only if its name suggests that it joins others.

    An index that an earlier command kept in ``work_dir`` is used if it is still true. The
    participants ``table`` may name the matrices of a stack.
    """
    for folder in filter(None, (bids_dir, selection.derivatives)):
        if is_archive(folder) and folder.is_file():
            raise NoInput(f"{folder} is an archive. Unpack it, and give the folder.")
        if not folder.is_dir():
            raise NoInput(f"{folder} is not a folder. Check the path; in a container, mount it.")
    wanted = {
        key: [without_prefix(name, key) for name in dict.fromkeys(names)]
        for key, names in zip(
            _FLAGS,
            (selection.participant_label, selection.session_label, selection.task_id),
            strict=True,
        )
    }
    if selection.timeseries_pattern is None and selection.matrix_pattern is None:
        wanted["sub"] = [
            _as_in_folders(name, selection.derivatives or bids_dir) for name in wanted["sub"]
        ]
        store = selection.bids_database_dir or (work_dir / "index" if work_dir else None)
        dataset = _find_in_dataset(bids_dir, selection, wanted, output_dir, store)
    else:
        dataset = find_plain(selection.derivatives or bids_dir, selection, output_dir, table)
        _check_labels([run.entities for run in dataset.runs], wanted, dataset.root)
        runs, dataset.runs = dataset.runs, []
        for run in runs:
            if (flag := _unwanted(run.entities, wanted)) is None:
                dataset.runs.append(run)
            elif flag != _FLAGS["sub"]:
                dataset.skipped.append(
                    Skipped(run.address, run.participant, f"{NOT_CHOSEN} {flag}")
                )
    _pass_over_joined(dataset, selection.regions_in_rows)
    if not dataset.runs and not any(skipped.exit_code for skipped in dataset.skipped):
        reasons = dict(Counter(skipped.reason for skipped in dataset.skipped))
        raise NoMatch(
            f"No run in {dataset.root} is left. Loosen the filters. Passed over: {reasons}."
        )
    _check_distinct(dataset.runs)
    return dataset


class _Indexes:
    """This keeps one index of each dataset that is searched."""

    def __init__(self, store: Path | None, entities: list[str]) -> None:
        self._store, self._entities = store, entities
        self.made: dict[tuple[Path, tuple[str, ...]], Index] = {}

    def of(self, root: Path, subjects: list[str]) -> Index:
        key = root, tuple(subjects)
        if key not in self.made:
            self.made[key] = Index(root, subjects, "|".join(_KINDS), self._store, self._entities)
        return self.made[key]


def _find_in_dataset(
    bids_dir: Path,
    selection: Selection,
    wanted: dict[str, list[str]],
    output_dir: Path,
    store: Path | None,
) -> Found:
    filters = layout.read_filters(selection.bids_filter_file) if selection.bids_filter_file else {}
    indexes = _Indexes(store, list(filters))
    root, kind = _choose_dataset(bids_dir, selection, output_dir, wanted["sub"], indexes)
    index = indexes.of(root, wanted["sub"])
    generator, version = _generator(
        root,
        required=kind == layout.BOLD and not selection.skip_bids_validation,
        lenient=selection.skip_bids_validation,
    )
    files = [file for file in index.files if re.search(kind, file.name)]
    if strays := [
        file for file in files if f"sub-{entities_of(file).get('sub')}" not in file.parts
    ]:
        raise InvalidDataset(
            f"{strays[0]} is not in the folder of the subject that it names. Move it."
        )
    _check_labels([entities_of(file) for file in files], wanted, root)
    if kind == layout.SERIES and filters.get("suffix") == "bold":
        del filters["suffix"]  # A filter file written for fMRIPrep still means these runs.
    queries = {
        "--session-label": {"session": wanted["ses"]} if wanted["ses"] else {},
        "--task-id": {"task": wanted["task"]} if wanted["task"] else {},
        "--bids-filter-file": filters,
    }
    selected = list(map(index.select, queries.values()))

    dataset, chosen = Found(root, indexes=list(indexes.made.values())), []
    for file in files:
        entities = entities_of(file)
        if flag := next(
            (f for f, matching in zip(queries, selected, strict=True) if file not in matching), None
        ):
            dataset.skip(file, entities, f"{NOT_CHOSEN} {flag}")
        else:
            chosen.append(file)
    if chosen and kind != layout.SERIES:
        add_images(dataset, chosen, selection, bids_dir, kind == layout.DENOISED)
    elif chosen:
        add_series(dataset, chosen, selection, generator)
    if generator == "bids-dhlmm":
        _add_earlier_skips(dataset, wanted)
    else:
        credited = f"{generator} {version}".strip() if generator else ""
        dataset.runs = [replace(run, generator=credited) for run in dataset.runs]
    if not wanted["sub"]:
        seen = {entities_of(file)["sub"] for file in files}
        for folder in sorted(root.glob("sub-*/")):
            if folder.name[4:] not in seen:
                dataset.skipped.append(_empty_subject(folder))
    return dataset


def _add_earlier_skips(dataset: Found, wanted: dict[str, list[str]]) -> None:
    """List again what the participant level left out, so that the sample is described in full."""
    for participant, rows in listings_in(dataset.root, wanted["sub"]).items():
        for row in rows:
            path = dataset.root / row.name.split(":", 2)[-1]
            if _unwanted(entities_of(path), wanted | {"sub": []}) is None:
                dataset.skipped.append(Skipped(path, participant, row.reason))
                if row.exit_code:
                    warnings.warn(f"A run of {participant} has no series: {row.reason}", LeftOut, 2)


def _pass_over_joined(dataset: Found, regions_in_rows: bool) -> None:
    joined = joined_among(dataset.runs, regions_in_rows)
    dataset.skipped += [Skipped(run.path, run.participant, JOINED) for run in joined]
    paths = {run.path for run in joined}
    dataset.runs = [run for run in dataset.runs if run.path not in paths]


def _as_in_folders(participant: str, top: Path) -> str:
    """A table's ID may have punctuation that a BIDS label cannot."""
    bare = re.sub(r"[\W_]", "", participant)

    def has(label: str) -> bool:
        return any(
            any(top.glob(f"{at}sub-{glob.escape(label)}/")) for at in ("", "*/", "derivatives/*/")
        )

    return bare if bare != participant and not has(participant) and has(bare) else participant


def _empty_subject(folder: Path) -> Skipped:
    if (folder.parent / ".gitmodules").exists() and not any(folder.iterdir()):
        reason = f"{folder} is a subdataset that is not installed. Fetch it with `datalad get`."
        return Skipped(folder, folder.name, reason, NoInput.exit_code)
    return Skipped(folder, folder.name, "no preprocessed run in this folder")


def _choose_dataset(
    bids_dir: Path, selection: Selection, output_dir: Path, subjects: list[str], indexes: _Indexes
) -> tuple[Path, str]:
    """Return the one dataset to read, and whether its images or its time series are wanted."""
    top = selection.derivatives or bids_dir
    if not (offers := _offers([top], subjects, indexes)):
        nested = [
            folder
            for pattern in ("*/", "derivatives/", "derivatives/*/", "derivatives/*/fmriprep/")
            for folder in sorted(top.glob(pattern))
            if not folder.name.startswith(("sub-", ".")) and folder.resolve() != output_dir
        ]
        folders = [
            f for f in dict.fromkeys(nested) if _generator(f, lenient=True)[0] != "bids-dhlmm"
        ]
        offers = _offers(folders, subjects, indexes)
    if not offers and subjects:
        return _choose_dataset(bids_dir, selection, output_dir, [], indexes)
    if not offers:
        raise _nothing_usable(top)
    order = list(_KINDS)
    if selection.atlas is not None:  # A name may be that of the series' atlas; a file is not.
        order = (
            [*order[1:], order[0]] if present(Path(selection.atlas)) else [order[1], *order[::2]]
        )
    preferred = min((kind for _, kind in offers), key=order.index)
    offers = [offer for offer in offers if offer[1] == preferred]
    if len(offers) > 1:
        raise UsageError(
            f"{top} holds several derivative datasets: {[str(root) for root, _ in offers]}. "
            "Choose one with --derivatives."
        )
    return offers[0]


def _offers(folders: list[Path], subjects: list[str], indexes: _Indexes) -> list[tuple[Path, str]]:
    """Return each folder with each kind of run that it has."""
    return [
        (folder, kind)
        for folder in folders
        if any(folder.glob("sub-*"))
        for kind in _KINDS
        if any(re.search(kind, file.name) for file in indexes.of(folder, subjects).files)
    ]


def _nothing_usable(top: Path) -> AppError:
    roots = [top, *top.glob("derivatives/*/")]
    files = (file for root in roots for file in Index(root, [], ".").files)
    kinds = Counter(f"*_{suffix_of(file)}{extension_of(file)}" for file in files)
    if hint := layout.what_is_not_there(top):
        return NoInput(f"{top} has no run that can be read. {hint}")
    if loose := next(
        (
            kind
            for kind in kinds
            if re.search(r"(\.ptseries\.nii|_(timeseries|ts|rois?)\.(1D|npy|csv|txt))$", kind)
        ),
        None,
    ):
        return NoInput(
            f"{top} holds files such as {loose}, whose names give no atlas. If they are time "
            f"series, give --timeseries-pattern, such as '{{participant}}/func/{loose}'."
        )
    if matrix := next((k for k in kinds if re.search(r"(relmat|conmat|matrix)\.tsv$", k)), None):
        return NoInput(
            f"{top} holds matrices, and no time series. Give --matrix-pattern, such as "
            f"'sub-{{participant}}/func/{matrix}'."
        )
    if not kinds:
        return InvalidDataset(
            f"{top} is not a BIDS dataset with sub-*/func folders. For a plain folder of time "
            "series, give --timeseries-pattern, such as '{participant}/timeseries.csv'."
        )
    return NoInput(
        f"{top} has no preprocessed BOLD. Expected *_desc-preproc_bold.nii.gz, *_bold.dtseries.nii "
        f"or *_atlas-*_timeseries.tsv, but found {dict(kinds.most_common(6))}. Run fMRIPrep with "
        "--level full (--level minimal writes no BOLD), or point --derivatives at its output."
    )


def _generator(root: Path, required: bool = False, lenient: bool = False) -> tuple[str, str]:
    """Return the name and version of the tool that wrote a dataset, as far as it says."""
    path = root / "dataset_description.json"
    try:
        description = read_json(path) if required or present(path) else {}
    except AppError as error:
        if lenient:
            return "", ""
        raise InvalidDataset(f"{error} To go on without it, add --skip-bids-validation.") from None
    tools = description.get("GeneratedBy") or [description.get("PipelineDescription", {})]
    if not (isinstance(tools, list) and tools and isinstance(tools[0], dict)):
        return "", ""
    return str(tools[0].get("Name") or ""), str(tools[0].get("Version") or "")


def _unwanted(entities: dict[str, str], wanted: dict[str, list[str]]) -> str | None:
    """Return the flag that leaves a run out, if any."""
    return next(
        (_FLAGS[k] for k, labels in wanted.items() if labels and entities.get(k) not in labels),
        None,
    )


def _check_labels(present: list[dict[str, str]], wanted: dict[str, list[str]], root: Path) -> None:
    for key, labels in wanted.items():
        known = {entities[key] for entities in present if key in entities}
        if absent := [name for name in labels if name not in known]:
            others = f" It has {sorted(known)[:10]}." if known and key != "sub" else ""
            raise NoMatch(
                f"{root} has no run for {_FLAGS[key]} {' '.join(absent)}.{others} Check the "
                "spelling."
            )


def _check_distinct(runs: list[Run]) -> None:
    seen: dict[Path, Run] = {}
    for run in runs:
        if (other := seen.setdefault(run.output, run)) is not run:
            raise UsageError(
                f"{other.path} and {run.path} are both the same run of {run.participant}. If they "
                "are different runs, put {run} or {session} in the files' pattern; if they are "
                "versions of one, narrow the pattern or use --bids-filter-file."
            )
