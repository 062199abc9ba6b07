"""Open a report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from pypdf import PdfReader

from tests.files import put


def _chromium(folder, *arguments):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --virtual-time-budget=60000"
    if os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


def title_after(script, out, folder, width=1280):
    """What ``script`` sets as the title."""
    # The browser's own window cannot be as narrow as a phone's, so the page goes in a frame.
    page = (out / "group.html").read_text() + script.replace("document.title", "top.document.title")
    outer = (
        f'<title></title><iframe width={width} height=800 srcdoc="{html.escape(page)}"></iframe>'
    )
    page = put(folder / "page.html", '<meta charset="utf-8">' + outer)
    dom = _chromium(folder, "--dump-dom", page.as_uri())
    return html.unescape(re.search("<title>(.*?)</title>", dom)[1])


def read_page(out, folder, width):
    """Return what ``read_page.js`` sees of the report."""
    script = Path(__file__).with_name("read_page.js").read_text()
    return json.loads(title_after(f"<script>{script}</script>", out, folder, width))


def printed(out, folder):
    """Return the text of each page of the report on paper."""
    _chromium(folder, f"--print-to-pdf={folder / 'page.pdf'}", (out / "group.html").as_uri())
    return [page.extract_text() for page in PdfReader(folder / "page.pdf").pages]
