"""Make inputs for the app, and read its outputs."""

import json

import nibabel as nib
import numpy as np
import pandas as pd

from bids_dhlmm import Connectomes, SecondLevel
from bids_dhlmm.io.read._participants import ParticipantsTable
from bids_dhlmm.simulate.cohorts import sparse_cohort

PLAIN = ("--timeseries-pattern", "{participant}/series.csv", "--tr", 2)


def put(path, content=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_image(path, values, affine=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values, np.diag([2.0, 2, 2, 1]) if affine is None else affine).to_filename(path)
    return path


def cohort(n_subjects=20, n_regions=6, n_frames=50):
    """Each participant's frames × regions, with the regions named r0, r1 and so on."""
    subjects = sparse_cohort(np.random.default_rng(0), n_regions, n_frames, n_subjects).subjects
    return {f"sub-{i + 1:02d}": pd.DataFrame(s).add_prefix("r") for i, s in enumerate(subjects)}


def write_plain(root, tables, name="series.csv", **options):
    for participant, table in tables.items():
        put(root / participant / name, table.to_csv(index=False, na_rep="n/a", **options))
    return root


def write_people(root, count=12, **columns):
    """Write a participants table. A column's values are repeated to fill it."""
    table = pd.DataFrame({name: np.resize(values, count) for name, values in columns.items()})
    table.insert(0, "participant_id", [f"sub-{k + 1:02}" for k in range(count)])
    return put(root / "participants.tsv", table.to_csv(sep="\t", index=False))


def one(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def read(folder, pattern):
    return pd.read_csv(one(folder, pattern), sep="\t", keep_default_na=False, na_values=["n/a"])


def edges(out, kind="desc-ggm"):
    return read(out / "group", f"*_{kind}_edges.tsv")


def left_out(out, level):
    table = read(out / "group", "*_inclusion.tsv")
    return table[(table.level == level) & ~table.included].set_index("name").reason.to_dict()


def snapshot(folder, pattern="*"):
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def second_level(data, table, formula, terms=None, weights=None, **options):
    """Test plain values (rows, edges) against a formula."""
    regions = range(round((1 + np.sqrt(1 + 8 * data.shape[1])) / 2))
    values = Connectomes(data, np.ones(len(data)) if weights is None else weights, regions)
    return SecondLevel(formula, **{"n_permutations": 0} | options).fit(values, table).test(terms)


def read_participants(path, participants, columns, categorical=()):
    return ParticipantsTable(path, [], participants).read(columns, categorical)
