"""The README's table of speeds, and its picture. Both are made from the manual's tables."""

import re
from typing import NamedTuple

from common import table
from pages import IMAGES, ROOT, TABLE, rows_of

from xpexp.shallow_water.analysis.plots import new_figure

LEAD = "peer ÷ xpexp"
COMMENT = "<!-- leads -->\n\n"


class Kind(NamedTuple):
    """A kind of work, and the cells of the manual that hold its leads."""

    work: str
    peer: str
    conditions: str
    #: The result's name, and the table's index in it.
    source: tuple[str, int]
    column: str = LEAD
    rows: slice = slice(None)

    def leads(self) -> list[float]:
        cells = [row[self.column] for row in rows_of(*self.source)[self.rows]]
        return [float(cell.replace(",", "")) for cell in cells]


KINDS = [
    Kind("exp(tA)v, banded", "SciPy", "90,000 unknowns", ("expmv", 0), "ratio", slice(3)),
    Kind("exp(tA)v, general sparse", "SciPy, QuSpin", "spins, a graph, a mesh", ("peers", 0)),
    Kind("1,000 times, sparse", "SciPy", "14,400 unknowns", ("outputs", 0), "ratio", slice(3)),
    Kind("1,000 times, dense", "one expm", "80 states", ("outputs", 0), "ratio", slice(3, 4)),
    Kind(
        "many small calls", "SciPy", "a plan; a tiny matrix", ("outputs", 0), "ratio", slice(4, 6)
    ),
    Kind("elements, waves, burnup", "each field's code", "in SciPy", ("elements", 0), "ratio"),
    Kind("2-D reaction–diffusion", "SciPy", "with `jac`", ("odes", 0), "best ÷ xpexp"),
    Kind("the Brusselator", "CVODE", "with `jac`; other PDEs and looser errors lose", ("peers", 1)),
    Kind("small and 1-D stiff", "BDF, Radau", "**LSODA is faster on most**", ("stiff", 0)),
    Kind("spectral PDEs", "rkstiff", "equations that the scheme was not fitted on", ("unseen", 0)),
    Kind("closed quantum systems", "QuTiP, SciPy", "driven", ("driven", 0)),
    Kind("open quantum systems", "QuTiP", "small, driven, 1,000 times", ("open", 0)),
    Kind("a sweep of those", "QuTiP", "60 members", ("sweep", 0)),
    Kind(
        "10,000 cells of kinetics",
        "LSODA, CVODE",
        "with `jac`, and `fun` in Python",
        ("batches", 0),
        "ratio at 1e-03",
        slice(2, 4),
    ),
    Kind(
        "gradients of fixed steps",
        "JAX's and torch's libraries",
        "JAX in `jit`",
        ("traced", 0),
        "lead",
    ),
    Kind(
        "a day of shallow water",
        "a lean rk4",
        "the same kernels; on smooth flows **a spectral model is sooner**",
        ("work_precision", 0),
        "lean ÷ best",
    ),
]


def two_digits(lead: float) -> str:
    """A loss is in bold."""
    text = f"{float(f'{lead:.2g}'):g}"
    return f"**{text}**" if float(text) < 1 else text


def summary() -> str:
    rows = []
    for kind in KINDS:
        leads = kind.leads()
        ends = dict.fromkeys([two_digits(min(leads)), two_digits(max(leads))])
        rows.append([kind.work, kind.peer, " to ".join(ends), kind.conditions])
    return table(["work", "peer, at its best settings", "times as fast", "conditions"], rows)


def draw() -> None:
    figure = new_figure(9, 0.9 + 0.27 * len(KINDS))
    axes = figure.add_subplot(xscale="log", xlabel="times as fast as the peer, at equal error")
    for place, kind in enumerate(KINDS):
        leads = kind.leads()
        colours = ["tab:blue" if lead >= 1 else "tab:red" for lead in leads]
        axes.hlines(place, min(leads), max(leads), color="0.8", zorder=1)
        axes.scatter(leads, [place] * len(leads), s=22, c=colours)
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set_yticks(range(len(KINDS)), [f"{kind.work} ({kind.peer})" for kind in KINDS])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(IMAGES / "leads.png", dpi=90)


def publish() -> None:
    readme = ROOT / "README.md"
    fresh = f"{COMMENT}{summary()}\n"
    text = re.sub(COMMENT + TABLE, lambda _: fresh, readme.read_text("utf-8"))
    readme.write_text(text, "utf-8")
    draw()
