"""Run the validation study, and write its tables and figures. Run it again to resume."""

import argparse
import re
import shutil
from pathlib import Path

from benchmarks.validation.record import current_studies, read_record, update_record
from benchmarks.validation.report import write_report
from benchmarks.validation.runner import run_studies
from benchmarks.validation.studies import Study, all_studies
from bids_dhlmm import __version__

ROOT = Path(__file__).parents[2]
QUICK_REPLICATIONS = 4
#: The docs report this seed. If anything is tuned on its results, report another.
REPORTED_SEED = 6


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few replications, to see it work")
    parser.add_argument("--full-grid", action="store_true", help="all 40 cells of the paper's grid")
    parser.add_argument(
        "--fresh", action="store_true", help="discard saved runs, as after a change"
    )
    parser.add_argument(
        "--update-docs",
        action="store_true",
        help="run the studies that this release has not recorded, and rewrite validation.md",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all CPUs)")
    parser.add_argument("--seed", type=int, default=REPORTED_SEED, help="tune on any other")
    parser.add_argument("--only", metavar="REGEX", default="", help="run only these studies")
    options = parser.parse_args()
    if options.update_docs and (options.quick or options.seed != REPORTED_SEED):
        parser.error(f"the docs take their figures from all replications of seed {REPORTED_SEED}")
    return options


def main() -> None:
    options = parse_options()
    every_study = all_studies(options.full_grid)
    studies = {name: study for name, study in every_study.items() if re.search(options.only, name)}
    # Each release has its own folder, so that a run never resumes from an earlier one's results.
    folder = ROOT / "benchmarks" / "results" / __version__ / f"seed-{options.seed}"
    if options.quick:
        folder = folder.with_name("quick")
        studies = {name: _shortened(study) for name, study in studies.items()}
    if options.fresh:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)

    if options.update_docs:
        done = set() if options.fresh else current_studies(read_record(), options.seed)
        for name, study in studies.items():
            if name not in done:
                summary = run_studies({name: study}, folder, options.jobs, options.seed)
                update_record(summary, options.seed)
        page = ROOT / "benchmarks" / "validation.md"
        print(write_report(read_record(), every_study, folder, page))
    elif options.only:
        print(run_studies(studies, folder, options.jobs, options.seed).to_string())
        return
    else:
        summary = run_studies(studies, folder, options.jobs, options.seed)
        summary.to_csv(folder / "summary.csv")
        print(write_report(summary, every_study, folder))
    print(f"\nAll tables and figures are in {folder}")


def _shortened(study: Study) -> Study:
    with_others = 2 if study.with_others else study.with_others
    return study._replace(replications=QUICK_REPLICATIONS, with_others=with_others)


if __name__ == "__main__":
    main()
