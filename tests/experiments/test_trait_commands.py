import pandas as pd
import pytest
from matplotlib.figure import Figure

import experiments
import patchpop
from tests.support.models import RANDOM_GROWTH


@pytest.mark.verify
def test_run_writes_the_tables_and_a_figure(command, tmp_path):
    names = ("individuals", "histories", "paths", "traits")
    command(
        "run", "random-growth", "--seed", 1, "--out", "x.png", *(f"--{n}={n}.csv" for n in names)
    )
    headers = {name: ",".join(pd.read_csv(tmp_path / f"{name}.csv").columns) for name in names}
    assert headers == {
        "individuals": "replicate,id,parent,species,patch,born,r[rich],r[poor]",
        "histories": "replicate,id,parent,species,patch,born,died,cause,r[rich],r[poor]",
        "paths": "replicate,id,species,time,patch,event",
        "traits": "replicate,time,patch,species,trait,mean,sd",
    }


@pytest.mark.verify
@pytest.mark.lengthy
def test_validate_carries_the_traits_and_shows_the_mean_trait_curve():
    report = patchpop.validate(RANDOM_GROWTH.replace(until=1.5), seed=1, budget=25)
    assert report.converges is True
    ax = experiments.plot_totals(report, ax=Figure().add_subplot())
    assert "With mean traits" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert report.mean_traits.density.sum("patch")[-1] > report.aggregated.density.sum("patch")[-1]
    ax = experiments.plot_traits(report, patch="rich", ax=Figure().add_subplot())
    runs, ode = (line.get_ydata()[-1] for line in ax.lines)
    assert runs == pytest.approx(ode, rel=0.03)
