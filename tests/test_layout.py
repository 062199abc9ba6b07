"""One rule says which names are public, and where released ones are kept."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [*ROOT.glob("bids_dhlmm/**/*.py"), *ROOT.glob("nipype_interfaces/*.py")]


def test_a_module_begins_with_an_underscore_unless_the_manual_names_it():
    manual = (ROOT / "docs/python.md").read_text().partition("## What is promised")[2]
    plain = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if not path.name.startswith("_")
    }
    assert len(plain) > 5
    assert {name for name in plain if f"`{name}`" not in manual} == set()
