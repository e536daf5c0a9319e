"""Summarise a simulation, a solution or a sweep in a few figures, as plain data or as sentences."""

import math
from typing import TYPE_CHECKING, Any

from patchpop.errors import listed
from patchpop.results import stages, surveys, survival
from patchpop.results.origin import model_of, warnings_of
from patchpop.results.sweep_table import is_sweep

if TYPE_CHECKING:
    import xarray as xr


def summary(result: "xr.Dataset") -> dict[str, Any]:
    """Return the settings and the final figures of a result as plain data, which `--json` prints."""
    if is_sweep(result):
        from experiments.reports import sweep_summary as of_sweep

        return of_sweep.summary(result)
    kept = (
        "title",
        "method",
        "epsilon",
        "size",
        "seed",
        "events",
        "classes",
        "class_error",
        "approximation",
    )
    facts = {key: result.attrs[key] for key in kept if key in result.attrs}
    if stages.sums_in(result):
        sums = stages.combined(result)
        facts["totals"] = _at_the_end(sums)
        if "extinction_time" in sums and "replicate" in sums.dims:
            for name in facts["totals"]:
                facts["totals"][name] |= survival.described(sums, name)
    facts["until"] = float(result.time[-1])
    if surveys.has_surveys(result):
        facts["observed"] = surveys.survey_scores(result)
    if warnings := warnings_of(result):
        facts["warnings"] = warnings
    if "outputs" in result and "replicate" not in result.dims and result.sizes["patch"] == 1:
        ends = zip(
            result.output.values.tolist(), result.outputs.values[-1, :, 0].tolist(), strict=True
        )
        facts["outputs"] = {name: value if math.isfinite(value) else None for name, value in ends}
    described = _at_the_end(result)
    if "replicate" not in result.dims:
        return {**facts, "final": described}
    if "occupied" in result:
        for index, name in enumerate(described):
            described[name]["occupied"] = float(result.occupied[:, -1, index].mean())
    if "extinction_time" in result:
        for name in described:
            described[name] |= survival.described(result, name)
    stopped: dict[str, Any] = (
        {"stopped": float(result.stopped.notnull().mean())} if "stopped" in result else {}
    )
    if survival.stop_of(result):
        stopped["stop"] = survival.described_stop(result)
    return {**facts, "replicates": result.sizes["replicate"], **stopped, "final": described}


def _at_the_end(result: "xr.Dataset") -> dict[str, dict[str, float | None]]:
    """Return each species' final total density, under "mean".

    With replicates it is their mean, and "sd" and the share that is "extinct" are given too.
    """
    final = result.density.values[..., -1, :, :].sum(axis=-1).reshape(-1, result.sizes["species"])
    totals = zip(map(str, result.species.values), final.T, strict=True)
    if "replicate" not in result.dims:
        return {name: {"mean": float(total[0])} for name, total in totals}
    return {
        name: {
            "mean": float(total.mean()),
            "sd": float(total.std(ddof=1)) if len(total) > 1 else None,
            "extinct": float((total == 0).mean()),
        }
        for name, total in totals
    }


def findings(result: "xr.Dataset") -> list[tuple[str, str]]:
    """Return the summary of a result as rows, each with a label and its text."""
    if is_sweep(result):
        from experiments.reports import sweep_summary as of_sweep

        return of_sweep.findings(result)
    facts, rows = summary(result), []
    if "method" in facts:
        rows.append(
            (
                "Method",
                f"{facts['method']}, at epsilon {facts['epsilon']:g} and size {facts['size']:g}"
                + _patches(result),
            )
        )
    if "approximation" in facts:
        rows.append(("Approximation", facts["approximation"]))
    if "class_error" in facts:
        rows.append(
            (
                "Traits",
                f"{facts['classes']} classes; fewer change the totals by {facts['class_error']:.2%}",
            )
        )
    if "remark" in result.attrs:
        rows.append(("Verdict", f"None. {result.attrs['remark']}"))
    if "events" in facts:
        rows.append(
            ("Runs", f"{facts.get('replicates', 1):,}, with {facts['events']:,} events in all")
        )
    elif "replicates" in facts and "counts" not in result:
        rows.append(
            (
                "Solutions",
                f"{facts['replicates']:,}. An ODE has no individuals: take `run` for the risk of extinction",
            )
        )
    if "stop" in facts:
        rows.append(("Stopped", _time_to_stop(facts["stop"], facts["until"])))
    elif "stopped" in facts:
        rows.append(
            ("Stopped", f"{facts['stopped']:.1%} of runs, whose counts stay as they were then")
        )
    end = f"t = {facts['until']:g}"
    if "stopped" in facts:
        end = f"the stop or {end}"
    biased = survival.censored_by_stop(result)
    for name, final in (facts.get("totals", {}) | facts["final"]).items():
        text = f"total density {final['mean']:.7g} at {end}"
        if final.get("sd") is not None:
            text = f"mean {text}, sd {final['sd']:.4g}"
            if "counts" in result:
                text += f", none left in {final['extinct']:.1%} of runs"
        if "occupied" in final:
            text += f", in {final['occupied']:.1%} of the patches"
        if name in biased:
            text += "; the stop cuts its runs short, so this is not its risk of extinction"
        elif final.get("median_extinction"):
            text += f"; median time of extinction {final['median_extinction']:.4g}"
            if final["mean_extinction"]:
                text += f", mean {final['mean_extinction']:.4g}"
        if back := _share_recovered(result, name):
            text += (
                f"; it fell to 0 in {back[0]:.1%} of runs, and was back by the end in {back[1]:.1%}"
            )
        rows.append((name, text))
    if outputs := facts.get("outputs"):
        values = (
            f"{name} = {math.nan if value is None else value:.7g}"
            for name, value in outputs.items()
        )
        rows.append((f"Outputs at {end}", listed(values)))
    for name, score in facts.get("observed", {}).items():
        rows.append((f"Surveys of {name}", _match_with_surveys(score, "counts" in result)))
    return [*rows, ("Seed", str(facts["seed"]))] if "seed" in facts else rows


def _time_to_stop(stop: dict[str, Any], until: float) -> str:
    """Say which share of the runs met the stopping condition by the time `until`, and how soon."""
    low, high = stop["interval"]
    text = (
        f"{stop['share']:.1%} of runs (95% interval {low:.1%} to {high:.1%}) met {stop['condition']} "
        f"by t = {until:g}, and {1 - stop['share']:.1%} never did."
    )
    if stop["median_time"] is not None:
        text += f" The median time to it is {stop['median_time']:.4g}."
    return f"{text} Counts stay as they were at the stop"


def _patches(result: "xr.Dataset") -> str:
    """Return a clause on how many patches there are and how many are removed, or "" for up to two."""
    count = result.sizes["patch"]
    if count <= 2:
        return ""
    # A landscape's model takes a while to read.
    has_removed = "\nremoved = " in result.attrs.get("model", "")
    removed = int(model_of(result).is_removed.sum()) if has_removed else 0
    text = f", on {count:,} patches"
    return f"{text}, with {removed:,} of them removed" if removed else text


def _share_recovered(result: "xr.Dataset", name: str) -> tuple[float, float] | None:
    """Return the shares of all runs in which species `name` died out, and in which it then came back.

    The result is None unless it was back by the end in some run.
    """
    if "extinction_time" not in result or name not in result.species:
        return None
    own = result.sel(species=name)
    died = own.extinction_time.notnull()
    is_back = died & (own.density.isel(time=-1).sum("patch") > 0)
    return (float(died.mean()), float(is_back.mean())) if is_back.any() else None


def _match_with_surveys(score: dict[str, Any], has_individuals: bool) -> str:
    """Say how well the runs match the field surveys of one species, given their `score`.

    `has_individuals` says whether the result is a simulation, which changes the advice for surveys
    that could not be scored.
    """
    words, count = {"occupied": "the share occupied", "total": "the total"}, score["scored"]
    parts = [
        f"the band of 95% of runs holds {words[measure]} in {round(share * count):,} of {count:,} surveys"
        for measure, share in score["coverage"].items()
    ]
    if score["brier"] is not None:
        is_better = score["brier"] < score["brier_reference"]
        parts.append(
            f"Brier score {score['brier']:.3f}, which is {'' if is_better else 'no '}better than the "
            f"{score['brier_reference']:.3f} of one chance for all patches"
        )
    if missed := score["surveys"] - count:
        remedy = f"take `run` with {surveys.FEWEST_RUNS} or more --replicates"
        if has_individuals:
            remedy += ", and no --points or --totals-only"
        parts.append(f"{missed:,} of {score['surveys']:,} surveys have no band: {remedy}")
    return "; ".join(parts)
