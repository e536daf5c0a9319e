"""What `growth` found, and what it means in words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from meanfield.invasion.colonies import Colonies
from patchpop.errors import listed
from patchpop.model.core import Model

_MOST_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Growth:
    """Whether some species grow when rare. It prints as a verdict and a ranking of the patches.

    Parameters
    ----------
    model
        The model.
    species
        Those that are rare.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    growth_rate
        The ODE's. With a `period`, it is the Floquet exponent.
    error
        How far that may be off.
    period
        The time after which rates and interventions repeat, or None if they are constant.
    R0
        The basic reproduction number, or None, in which case `notes` say why.
    residents
        The other species' totals, if they matter.
    table
        A row for each patch, the most important first.
    notes
        Sentences on what was left out, or is in doubt.
    """

    model: Model
    species: tuple[str, ...]
    aggregated: bool
    growth_rate: float
    error: float
    period: float | None
    R0: float | None
    residents: dict[str, float]
    table: pd.DataFrame
    notes: list[str]
    _colonies: Colonies | None = field(default=None)
    _is_partial: bool = False  # whether something that bears on growth was left out
    _is_lasting: bool = False  # whether a colony can grow so large that it all but never dies
    _caveat: str = ""  # what a reader must know before the verdict

    @property
    def colony_number(self) -> float | None:
        """The colonies that one colony founds before it dies out, in the long run."""
        return self._colonies.number if self._colonies else None

    @property
    def multiplier(self) -> float | None:
        """The factor by which the rare grow in one `period`."""
        return float(np.exp(min(self.growth_rate * self.period, 709))) if self.period else None

    @property
    def grows(self) -> bool | None:
        """In the ODE. None if the growth rate cannot be told from 0."""
        return bool(self.growth_rate > 0) if abs(self.growth_rate) > self.error else None

    @property
    def persists(self) -> bool | None:
        """The answer to believe for whole individuals, or None if only runs can settle it."""
        return self._judged()[0]

    @property
    def verdict(self) -> str:
        return f"{self._caveat} {self._judged()[1]}".strip()

    def to_dict(self) -> dict[str, Any]:
        """What `growth --json` prints."""
        keys = ("aggregated", "period", "multiplier", "R0", "colony_number", "grows", "persists")
        return {
            "title": self.model.title,
            "species": list(self.species),
            "growth_rate": self.growth_rate if np.isfinite(self.growth_rate) else None,
            **{key: getattr(self, key) for key in (*keys, "verdict", "residents", "notes")},
            "patches": self.table.to_dict("records"),
        }

    def figures(self) -> list[tuple[str, str]]:
        """The main numbers, with their labels."""
        rate = f"{self.growth_rate if abs(self.growth_rate) * self.model.until > 1e-9 else 0:.7g}"
        if self.period:
            rate += f" (Floquet exponent): {self.multiplier:.7g} times in each period of {self.period:g}"
        others = listed(f"{name} = {total:.7g}" for name, total in self.residents.items())
        rows = {
            "Growth rate when rare": rate + ", in the aggregated ODE" * self.aggregated,
            "R0": self.R0 is not None and f"{self.R0:.7g}",
            "Colony number": self.colony_number is not None and f"{self.colony_number:.7g}",
            "With the others at": others and others + " as a period begins" * bool(self.period),
        }
        return [(label, text) for label, text in rows.items() if text]

    def __repr__(self) -> str:
        lines = [self.model.title, "", self.verdict, ""]
        lines += [f"{label}: {text}" for label, text in self.figures()]
        if len(self.table) > 1:
            lines += self._ranking("the growth rate", ["importance", "share"])
        if self._colonies and self._colonies.has_cycle:
            lines += self._ranking("the colony number", ["colony_importance", "colony_lifetime"])
        return "\n".join([*lines, "", *self.notes]).rstrip()

    def _ranking(self, by: str, columns: list[str]) -> list[str]:
        rows = self.table.sort_values(columns[0], ascending=False, kind="stable")[:_MOST_ROWS]
        rows = rows[rows[columns[0]] > 0]
        tied = np.count_nonzero(self.table[columns[0]] > (1 - 1e-6) * rows[columns[0]].max())
        if tied > _MOST_ROWS:
            return ["", f"By their importance to {by}, {tied:,} patches tie for first place."]
        some = f" (the first {len(rows)} of {len(self.table):,})" * (len(rows) < len(self.table))
        text = rows[["patch", *columns]].to_string(index=False, float_format="{:.4g}".format)
        return ["", f"Patches by their importance to {by}{some}:", text]

    def _judged(self) -> tuple[bool | None, str]:
        name, colonies = " and ".join(self.species), self._colonies
        verb = {True: "grow{}", False: "decline{}", None: "neither grow{0} nor decline{0}"}[
            self.grows
        ]
        said = f"In the ODE, {name} {verb.format('s' * (len(self.species) == 1))} when rare."
        if self._is_partial:
            return (
                None,
                f"{said} That is not the whole story (see below), so check it with `run`.",
            )
        if self.grows is None and self.error * self.model.until > 1e-6:
            return None, f"The growth of {name} when rare cannot be told from 0 at this precision."
        if colonies is None and self.grows and not self._is_lasting:
            return None, f"{said} Small populations can still die out by chance, which `run` shows."
        if colonies is None or self.grows is None:
            return self.grows, said
        figures = 6 if abs(colonies.number - 1) < 0.01 else 3
        number, place = f"{colonies.number:.{figures}g}", int(colonies.lifetimes.argmax())
        if self.grows == (colonies.number > 1):
            if not self.grows:
                return (
                    False,
                    f"{said} Whole individuals agree: a colony founds only {number} others.",
                )
            said += f" Whole individuals agree: a colony founds {number} others before it dies out."
            # Rules of thumb. Leavers with few places to go often find them taken, and Levins' model on
            # n patches lasts about exp(n (log C - 1 + 1/C)) lives of a colony.
            margin = max(colonies.number * max(1 - 1.5 / colonies.neighbours, 0.1), 1)
            patches = 1 / np.square(colonies.importance).sum()
            if patches * (np.log(margin) - 1 + 1 / margin) > 2 or not colonies.is_crowded:
                return True, said
            return None, (
                f"{said} But that rests on about {patches:.0f} patches, each feeding about "
                f"{colonies.neighbours:.0f}, which may be too few to outlast chance. "
                "`run` shows how long it lasts."
            )
        if not self.grows:
            return None, (
                f"{said} The colony number, {number}, disagrees, since one individual in a patch is "
                "already enough to change the rates there. Believe the colony number if the patches "
                "are many and well linked, and check with `run`."
            )
        said += f" The colony number disagrees: a colony founds only {number} others before it dies out."
        if (longest := colonies.lifetimes[place]) > self.model.until or not colonies.has_cycle:
            return None, (
                f"{said} Believe the colony number for the long run, in which it dies out. That can be "
                f"far off: a colony in {self.model.patches[place]!r} lasts {longest:.3g} on average, "
                "and longer once it is large. `run` shows how long."
            )
        return False, (
            f"{said} Believe the colony number: the ODE does not know that small colonies die out, and "
            f"at size {self.model.size:g} they do so faster than they are replaced. Expect extinction."
        )
