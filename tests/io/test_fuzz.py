"""Seeded damage gives a result or a named cause. Set FUZZ_ROUNDS for a longer run."""

import contextlib
import os
import random
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._expressions import Expression
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find import _names as names
from bids_dhlmm.io.read._confounds import read_confounds
from bids_dhlmm.io.read._events import read_events
from bids_dhlmm.io.read._gifti import read_surface_labels
from bids_dhlmm.io.read._labels import read_labels
from bids_dhlmm.io.read._timeseries import read_timeseries
from bids_dhlmm.io.text._mappings import read_config, read_json
from tests.files import read_participants
from tests.io.test_containers import NAMES, SERIES, WRITERS, cells, conn, workbook
from tests.pipeline.test_other_inputs import LABELS, save_gifti

pytestmark = pytest.mark.filterwarnings("ignore")
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))
PIECES = [
    *"\t,;| \n\r\"'#.-_+0e[]{}():*`~/\\\0é²\ufeff",
    "n/a",
    "1e999",
    "9" * 30,
    "inf",
    "sub-",
    "**",
]
NUMBERS = "".join(f"{k * 0.37 % 1:.2f}\t{k * 0.71 % 1:.2f}\t-{k * 0.13:.2f}\n" for k in range(1, 8))
TABLE = pd.DataFrame({"age": np.arange(24.0) ** 1.5, "sex": list("FM") * 12, "site": [1, 2, 3] * 8})


def damaged(text):
    for seed in range(ROUNDS):
        draw, changed = random.Random(seed), text
        for _ in range(draw.randint(1, 5)):
            at = draw.randint(0, len(changed))
            piece = draw.choice(
                ["", draw.choice(PIECES), draw.choice(PIECES), changed[at // 2 : at]]
            )
            changed = changed[:at] + piece + changed[at + draw.choice([0, 0, 1, 4, 30]) :]
        yield draw, changed


@pytest.mark.parametrize(
    ("read", "name", "text"),
    [
        (read_timeseries, "a.tsv", f"a\tb\tc\n{NUMBERS}"),
        (read_timeseries, "a.1D", NUMBERS),
        (read_confounds, "a.tsv", f"csf\ttrans_x\tcosine00\n{NUMBERS}"),
        (read_labels, "a.tsv", "index\tname\tx\ty\tz\n1\tLeft\t-3\t1\t2\n2\tRight\t3\t1\t2\n"),
        (read_labels, "a.txt", "1 Left 255 0 0 0\n2 Right 0 255 0 0\n"),
        (
            lambda path: read_participants(path, ["sub-1", "sub-2"], ["age", "sex"]),
            "a.csv",
            "participant_id,age,sex\nsub-1,20,F\nsub-2,89+,M\n",
        ),
        (
            lambda path: read_events([(path, None)]),
            "a.tsv",
            "onset\tduration\ttrial_type\n4.5\t2\tgo\n10\tn/a\tstop\n",
        ),
        (lambda path: read_events([(path, "go")]), "a.txt", "4.5 2 1\n10 3 1\n"),
        (read_json, "a.json", '{"RepetitionTime": 2, "a": [1, {"b": null}]}'),
        (read_config, "a.yml", "plugin: SLURM\nplugin_args:\n  sbatch_args: [a, 2020-01-01]\n"),
    ],
)
def test_damaged_text_is_read_or_refused_by_name(tmp_path, read, name, text):
    path, outcomes = tmp_path / name, set()
    for draw, changed in damaged(text):
        content = changed.encode(draw.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
        path.write_bytes(content[: draw.choice([None] * 9 + [draw.randint(0, len(content))])])
        try:
            read(path)
            outcomes.add("read")
        except AppError as error:
            assert name in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def _conn(save):
    return lambda path: save(path, **conn(data_sessions=np.ones(30)))


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        *(
            (name, partial(save, signals=SERIES, names=NAMES, tr=2.0), read_timeseries)
            for name, save in WRITERS.items()
        ),
        (
            "b.mat",
            lambda path: WRITERS["5.mat"](path, s={"a": SERIES, "b": cells(NAMES)}),
            read_timeseries,
        ),
        ("conn.mat", _conn(WRITERS["5.mat"]), read_timeseries),
        ("a.xlsx", partial(workbook, rows=[NAMES, *SERIES.tolist()]), read_timeseries),
        (
            "a.label.gii",
            partial(save_gifti, arrays=[LABELS.astype("i4")], names=NAMES),
            read_surface_labels,
        ),
    ],
)
def test_damaged_binary_files_are_refused_by_name(tmp_path, name, write, read):
    write(path := tmp_path / name)
    read(path)
    whole, refused = path.read_bytes(), 0
    for draw in map(random.Random, range(ROUNDS // 3)):
        content = bytearray(whole)
        for _ in range(draw.randint(1, 4)):
            content[draw.randrange(len(content))] = draw.choice([0, 255, draw.randrange(256)])
        path.write_bytes(content[: draw.choice([None] * 9 + [draw.randrange(len(content))])])
        try:
            read(path)
        except AppError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_any_entities_give_a_safe_file_name():
    for _, name in damaged("sub-01_task-rest_run-1_space-MNI+2_desc-a.5_timeseries.tsv"):
        entities = names.same_scan(names.entities_of(Path(name)))
        assert re.fullmatch(r"[\w+-]*", names.stem_of(entities, entities), re.ASCII)


def test_any_formula_or_filter_works_or_is_refused():
    for _, text in damaged("sex * age + C(site) + I(age ** 2)"):
        with contextlib.suppress(ValueError):
            assert np.isfinite(Design(Model(text), TABLE).matrix).all()
    for _, text in damaged("age < 18 and (sex == 'M' or not site in [1, 2])"):
        with contextlib.suppress(ValueError):
            assert len(Expression(text).holds(TABLE)) == len(TABLE)
