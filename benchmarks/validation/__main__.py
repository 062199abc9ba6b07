"""Run the validation study, and write its tables and figures. Run it again to resume."""

import argparse
import re
import shutil
from pathlib import Path

from benchmarks.validation.report import write_report
from benchmarks.validation.runner import run_studies
from benchmarks.validation.studies import all_studies

ROOT = Path(__file__).parents[2]
QUICK_REPLICATIONS = 4
#: The docs report this seed. If anything is tuned on its results, report another.
REPORTED_SEED = 1


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few replications, to see it work")
    parser.add_argument("--full-grid", action="store_true", help="all 40 cells of the paper's grid")
    parser.add_argument(
        "--fresh", action="store_true", help="discard saved runs, as after a change"
    )
    parser.add_argument("--update-docs", action="store_true", help="rewrite validation.md")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all CPUs)")
    parser.add_argument("--seed", type=int, default=REPORTED_SEED, help="tune on any other")
    parser.add_argument("--only", metavar="REGEX", default="", help="run only these studies")
    options = parser.parse_args()
    if (options.quick or options.only) and options.update_docs:
        parser.error("the docs take their figures from the full study")

    studies = all_studies(options.full_grid)
    if options.quick:
        studies = {
            name: study._replace(
                replications=QUICK_REPLICATIONS, with_others=study.with_others and 2
            )
            for name, study in studies.items()
        }
    folder = (
        ROOT / "benchmarks" / "results" / ("quick" if options.quick else f"seed-{options.seed}")
    )
    if options.fresh:
        shutil.rmtree(folder, ignore_errors=True)
    studies = {name: study for name, study in studies.items() if re.search(options.only, name)}
    summary = run_studies(studies, folder, options.jobs, options.seed)
    if options.only:
        print(summary.to_string())
        return
    summary.to_csv(folder / "summary.csv")
    print(
        write_report(
            summary, folder, ROOT / "benchmarks" / "validation.md" if options.update_docs else None
        )
    )
    print(f"\nAll tables and figures are in {folder}")


if __name__ == "__main__":
    main()
