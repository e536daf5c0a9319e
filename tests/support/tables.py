"""Checks on the tables of individuals."""

import json

import pytest

from patchpop import table


def check_tables(runs):
    histories, alive, paths = (table(runs, name) for name in ("histories", "individuals", "paths"))
    totals = runs.counts.sum("patch").to_series()
    for (replicate, time, species), count in totals.items():
        own = histories[(histories.replicate == replicate) & (histories.species == species)]
        assert (own.born <= time).sum() - (own.died <= time).sum() == count
    assert alive.equals(histories[histories.died.isna()][alive.columns].reset_index(drop=True))
    events = json.loads(runs.attrs["events_by_process"])
    assert all(
        events[cause] == count for cause, count in histories.cause.value_counts().items() if count
    )
    born = histories[histories.parent.notna()].merge(
        histories,
        left_on=["replicate", "parent"],
        right_on=["replicate", "id"],
        suffixes=("", "_parent"),
    )
    assert (born.species == born.species_parent).all() and not (born.died_parent < born.born).any()
    kills = histories[histories.cause == "predation of N by P"].died
    assert born[born.species == "P"].born.isin(kills).all() and (born.species == "P").any()
    assert (paths.groupby("replicate").id.nunique() == 15).all()
    for (replicate, identity), path in paths.groupby(["replicate", "id"]):
        (life,) = histories[
            (histories.replicate == replicate) & (histories.id == identity)
        ].itertuples()
        assert (path.time.iloc[0], path.patch.iloc[-1]) == (life.born, life.patch)
        assert (path.patch != path.patch.shift())[path.event == "moved"].all()
    hunters = alive[(alive.replicate == 0) & (alive.species == "P")].a
    last = (
        table(runs, "traits").query("replicate == 0 and trait == 'a' and patch == 'open'").iloc[-1]
    )
    assert (last["mean"], last.sd) == pytest.approx((hunters.mean(), hunters.std(ddof=0)))
