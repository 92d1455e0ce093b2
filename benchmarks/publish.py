"""Run the benchmarks, and put their tables and pictures into the manual. `make bench` calls this.

In a page, the comment ``<!-- bench: NAME K -->`` stands before table K, from 0, of results/NAME.md.
The README's summary and its picture are then made from the manual's tables, by `leads.py`.
"""

import argparse
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import leads
from common import RESULTS
from pages import IMAGES, MARKED, PAGES, TABLE

HERE = Path(__file__).parent
#: balance.py needs an analysis, so run it yourself, and then this with --no-run.
SCRIPTS = (
    *("expmv", "peers", "structured", "stiffness", "outputs", "odes", "stiff", "semilinear"),
    *(
        "unseen",
        "driven",
        "batches",
        "gradients",
        "traced",
        "elements",
        "headline",
        "levels",
        "work_precision",
    ),
    *("orders", "modelling", "spectral", "ranks", "paper"),
)


def tables_of(name: str, since: float) -> list[str]:
    """There are none unless that result is newer than `since`."""
    path = RESULTS / f"{name}.md"
    if not path.exists() or path.stat().st_mtime < since:
        return []
    return re.findall(TABLE, path.read_text("utf-8"))


def rewrite(page: Path, since: float) -> None:
    def fresh(found: re.Match[str]) -> str:
        tables = tables_of(found["name"], since)
        return found["comment"] + tables[int(found["index"])] if tables else found[0]

    page.write_text(MARKED.sub(fresh, page.read_text("utf-8")), "utf-8")


def copy_pictures(since: float) -> None:
    """Those that the manual has a place for. The paper's are in a folder of their own."""
    for picture in [*RESULTS.glob("*.png"), *RESULTS.glob("paper-level6/*.png")]:
        prefix = "" if picture.parent == RESULTS else "paper-"
        target = IMAGES / (prefix + picture.name.replace("_", "-"))
        if target.exists() and picture.stat().st_mtime >= since:
            shutil.copyfile(picture, target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", help=f"some of {', '.join(SCRIPTS)}; by default all")
    parser.add_argument("--no-run", action="store_true", help="publish what results/ holds now")
    arguments = parser.parse_args()
    since = 0.0 if arguments.no_run else time.time()
    failed = []
    for script in [] if arguments.no_run else arguments.scripts or SCRIPTS:
        print(f"== {script}", flush=True)
        if subprocess.run([sys.executable, HERE / f"{script}.py"], check=False).returncode:
            failed.append(script)
    for page in PAGES:
        rewrite(page, since)
    copy_pictures(since)
    leads.publish()
    if failed:
        sys.exit(f"these failed, and their tables are as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main()
