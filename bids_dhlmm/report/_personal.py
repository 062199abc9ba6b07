"""Make the parts that analyses add to participants' pages."""

from pathlib import Path

from bids_dhlmm.io.write._atomic import write_text
from bids_dhlmm.report._drawing import draw
from bids_dhlmm.report._pages import template_in
from bids_dhlmm.report._section import Drawing, PersonalPart

#: Pixels across a figure that is as wide as the page.
WIDTH = 1300


def write_part(path: Path, part: PersonalPart) -> None:
    values = part.prepare()
    for name, value in values.items():
        if isinstance(value, Drawing):
            picture = draw(value, with_pdf=False)
            values[name] = picture.inline(WIDTH) if picture else None
    write_text(path, template_in(part.template).render(values))
