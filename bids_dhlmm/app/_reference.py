"""Print the manual's page of flags: ``python -m bids_dhlmm.app._reference > docs/flags.md``."""

import re
from itertools import groupby

from bids_dhlmm._flags import Flag
from bids_dhlmm.app._parser import ALL_FLAGS, shown_default

_START = """# Flags

`bids-dhlmm --help` shows the commonest of these, `--help-all` shows all, and `--version` prints the
version. Underscores work in place of hyphens. A flag with `…` takes several values. In a
[study file](usage.md#the-study-file), each is a key without its dashes. Those under "Running"
change no result.
"""


def reference() -> str:
    """Return the page, as Markdown."""
    page = _START
    for topic, flags in groupby(ALL_FLAGS, lambda flag: flag.topic):
        page += f"\n## {topic.capitalize()}\n\n| Flag | Default | Meaning |\n| --- | --- | --- |\n"
        page += "".join(map(_row, flags))
    return page


def _row(flag: Flag) -> str:
    value = " ".join(filter(None, [flag.metavar, "…" if flag.many else ""]))
    names = ", ".join(
        [f"`{flag.spellings[0]} {value}".strip() + "`", *(f"`{s}`" for s in flag.spellings[1:])]
    )
    meaning = re.sub(r"(?<!\w)'(\S.*?)'(?!\w)|(--[\w-]+|\{\w+\}|\*)", r"`\1\2`", flag.meaning)
    sentences = [f"{meaning[0].upper()}{meaning[1:]}."]
    if isinstance(flag.takes, tuple):
        choices = ", ".join(f"`{choice}`" for choice in flag.takes)
        sentences.append(f"{'Any' if flag.many else 'One'} of {choices}.")
    default = f"`{shown_default(flag)}`" if shown_default(flag) else ""
    return f"| {names} | {default} | {' '.join([*sentences, flag.more]).strip()} |\n"


if __name__ == "__main__":
    print(reference(), end="")
