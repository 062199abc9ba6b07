"""A fit that is held on disk gives what one in memory does."""

import pandas as pd
import pytest

from bids_dhlmm.errors import IOFailure
from bids_dhlmm.pipeline._resources import budget
from bids_dhlmm.stats._limits import tiled_memory_mb
from tests.files import PLAIN, cohort, put, read, write_plain


@pytest.mark.parametrize("blocks", [[], ["--n-blocks", 3]], ids=["whole", "blocks"])
def test_results_do_not_depend_on_the_budget(app, tmp_path, no_figures, blocks):
    tables = cohort(24, 12, 60)
    write_plain(tmp_path / "in", tables)
    people = pd.DataFrame({"ID": list(tables), "g": list("ab") * 12, "age": range(24)})
    put(tmp_path / "in/participants.tsv", people.to_csv(index=False))
    options = "--group-by g --covariates age --model ggm mevar --n-permutations 200 --nprocs 1"
    tight = ["--mem-mb", int(tiled_memory_mb("mevar", 24, 12)) + 1, *blocks]
    for out, more in (("memory", []), ("disk", tight)):
        result = app(tmp_path / "in", tmp_path / out, "group", *PLAIN, *options.split(), *more)
        assert result.code == 0
        assert ("large arrays" in result.text) == (out == "disk")
    names = [path.name for path in tmp_path.glob("memory/group/*.tsv")]
    assert len(names) > 50
    for name in names:
        both = (read(tmp_path / out / "group", name) for out in ("memory", "disk"))
        pd.testing.assert_frame_equal(*both, rtol=1e-9, atol=1e-12)


def test_the_disk_space_is_checked_first(tmp_path):
    with pytest.raises(IOFailure, match="--work-dir"):
        budget("mevar", (100_000, 2000, 10**9), 1, 1e6, tmp_path / "work")
