"""Discovery in a dataset of 1,000 subjects, each with the files of a real fMRIPrep subject."""

import tempfile
import time
from pathlib import Path

from benchmarks.real_data import DATA
from bids_dhlmm.io.find._discovery import discover
from bids_dhlmm.settings import Selection


def main() -> None:
    listing = (DATA / "layouts/ds000001-fmriprep/FILES.txt").read_text().split()
    names = [name for name in listing if name.startswith("sub-10")]
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        atlas = root / "tpl-MNI152NLin2009cAsym_atlas-A_dseg.nii.gz"
        files = [
            root / name.replace("sub-10", f"sub-{k:04d}") for k in range(1000) for name in names
        ]
        for file in (*files, atlas, root / "dataset_description.json"):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text('{"RepetitionTime": 2}')
        for labels in ((), ("0500",)):
            start = time.perf_counter()
            found = discover(
                root, Selection(atlas=str(atlas), participant_label=labels), root / "out"
            )
            print(
                f"{len(found.runs)} runs among {len(files)} files: "
                f"{time.perf_counter() - start:.2f} s"
            )


if __name__ == "__main__":
    main()
