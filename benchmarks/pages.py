"""The manual's pages, and the tables in them that benchmarks write."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"
PAGES = sorted((ROOT / "docs").glob("*.md"))

#: A table, with the line of means that a race puts under it.
TABLE = r"(?:\|.*\|\n)+(?:\nGeometric mean .*\n)?"
MARKED = re.compile(
    rf"(?P<comment><!-- bench: (?P<name>\S+) (?P<index>\d+) -->\n\n)(?P<table>{TABLE})"
)


def rows_of(name: str, index: int) -> list[dict[str, str]]:
    """Those of a table as the manual has it now, each by the columns' headings."""
    for page in PAGES:
        for found in MARKED.finditer(page.read_text("utf-8")):
            if found["name"] == name and int(found["index"]) == index:
                lines = [line for line in found["table"].splitlines() if line.startswith("|")]
                header, _, *rows = (line[2:-2].split(" | ") for line in lines)
                return [dict(zip(header, row, strict=True)) for row in rows]
    raise LookupError(f"no page has table {index} of {name}")
