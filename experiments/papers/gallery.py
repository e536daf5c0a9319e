"""This module redraws the source papers, and gathers their figures and claims into one HTML page.

The papers are on the aggregation of population models with fast movement: Poggiale 1998, Auger et
al. 2000, Poggiale et al. 2005 and Poggiale et al. 2008. A *claim* is a statement with an expected
and a computed value, and it *holds* if they agree. A *sheet* collects one paper's figures and
claims.
"""

import importlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.papers.sheet import Sheet
from experiments.reports.page import rendered
from patchpop.checks import chosen_seed
from patchpop.errors import InputError, unknown
from patchpop.files.atomic import check_target, write_text
from patchpop.progress import progress_bar

# For each year, this names the module that redraws the paper.
PAPERS = {
    "1998": "poggiale_1998",
    "2000": "auger_2000",
    "2005": "poggiale_2005",
    "2008": "poggiale_2008",
}


@dataclass(frozen=True, repr=False)
class Gallery:
    """A gallery holds the path of the page, the seed, and a sheet of figures and claims for each paper."""

    page: Path
    seed: int
    sheets: list[Sheet]

    @property
    def holds(self) -> bool:
        """Say whether every claim of every paper holds."""
        return all(claim.holds for sheet in self.sheets for claim in sheet.claims)

    def to_dict(self) -> dict[str, Any]:
        """Return the page's path, the seed and every claim, as plain data for JSON."""
        claims = [
            {"paper": sheet.year, **claim._asdict()}
            for sheet in self.sheets
            for claim in sheet.claims
        ]
        return {"page": str(self.page), "seed": self.seed, "holds": self.holds, "claims": claims}

    def __repr__(self) -> str:
        """Return a line for each paper, a line for each claim that fails, and the seed."""
        lines = []
        for sheet in self.sheets:
            failed = [claim for claim in sheet.claims if not claim.holds]
            lines.append(
                f"{sheet.year}: {len(sheet.figures)} figures; "
                f"{len(sheet.claims) - len(failed)} of {len(sheet.claims)} claims hold"
            )
            lines += [f"  {c.claim}: expected {c.expected}, computed {c.computed}" for c in failed]
        return "\n".join([*lines, f"Seed: {self.seed}"])


def reproduce(
    paper: str | int | None = None,
    *,
    out: str | os.PathLike[str] = "papers",
    seed: int | None = None,
    threads: int | None = None,
) -> Gallery:
    """Redraw the papers' figures with individual-based runs beside the ODEs, and check their claims.

    Parameters
    ----------
    paper
        One paper's year: 1998, 2000, 2005 or 2008. By default all four.
    out
        A folder, or the page's own name. Each figure goes beside the page.
    seed
        It fixes the result, within one release. By default one is drawn and recorded.
    threads
        By default all cores. It never changes the result.

    Returns
    -------
    Gallery
        The gallery, which says whether every claim `holds`.
    """
    years = [year for year in PAPERS if paper is None or str(paper).endswith(year)]
    if not years:
        raise unknown("paper", paper, PAPERS)
    page = Path(out).expanduser()
    if page.suffix.lower() != ".html":
        page = page / "index.html"
    seed = chosen_seed(seed)
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: cannot make this folder ({error.strerror}). Choose another --out."
        ) from None
    check_target(page)
    sheets, headings = [Sheet(page.parent, year, seed, threads) for year in years], []
    for sheet in sheets:
        module = importlib.import_module(f"experiments.papers.{PAPERS[sheet.year]}")
        with progress_bar(f"Redrawing {sheet.year}", None) as report:
            report((years.index(sheet.year) + 0.5) / len(years))
            module.redraw(sheet)
        headings.append(module.HEADING)
    write_text(
        page,
        rendered(
            "gallery.html",
            title="The papers, redrawn",
            papers=list(zip(headings, sheets, strict=True)),
            seed=seed,
        ),
    )
    return Gallery(page, seed, sheets)
