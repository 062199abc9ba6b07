"""Discovery through pybids, beside release 0.4.0's own walk, among 1,000 fMRIPrep subjects."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.real_data import DATA
from benchmarks.released import versions

#: It prints the seconds that discovery takes, with any import of pybids.
TIMED = """
import inspect, sys, time
from pathlib import Path
from bids_dhlmm.io.find._discovery import discover
from bids_dhlmm.settings import Selection

root, atlas, work, *people = sys.argv[1:]
more = [Path(work)] if "work_dir" in inspect.signature(discover).parameters else []
start = time.perf_counter()
selection = Selection(atlas=atlas, participant_label=tuple(people))
found = discover(Path(root), selection, Path(work), *more)
for index in [] if people else getattr(found, "indexes", []):
    index.keep()
print(len(found.runs), time.perf_counter() - start)
"""
CASES = {"everyone": [], "everyone, for a later question": [], "one person": ["0500"]}


def main() -> None:
    listing = (DATA / "layouts/ds000001-fmriprep/FILES.txt").read_text().split()
    names = [name for name in listing if name.startswith("sub-10")]
    with tempfile.TemporaryDirectory() as folder:
        root, work = Path(folder, "data"), Path(folder, "work")
        atlas = root / "tpl-MNI152NLin2009cAsym_atlas-A_dseg.nii.gz"
        files = [
            root / name.replace("sub-10", f"sub-{k:04d}") for k in range(1000) for name in names
        ]
        for file in (*files, atlas, root / "dataset_description.json"):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text('{"RepetitionTime": 2}')
        environments = versions(Path(folder))
        time.sleep(3)  # An index of folders that have only just changed is not kept.
        for case, people in CASES.items():
            command = [sys.executable, "-c", TIMED, root, atlas, work, *people]
            (count, then), (_, now) = (
                map(float, subprocess.check_output(command, env=environment, cwd=folder).split())
                for environment in environments.values()
            )
            print(
                f"{case}, {count:.0f} runs among {len(files)} files: {then:.2f} s then, "
                f"{now:.2f} s now; {now / then:.2f} times as long"
            )


if __name__ == "__main__":
    main()
