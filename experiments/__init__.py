"""This package uses individuals and ODEs together, for validation, plots, reports and commands."""

from patchpop.lazy import exports

# Each name loads on first use, so that `patchpop --help` is instant.
_MODULES = {
    "main": "cli.main",
    "validate": "api.validate",
    "Validation": "reports.validation",
    "sweep": "api.sweep",
    "fit": "api.fit",
    "Fit": "fitting.answer",
    "load_fit": "reports.fit_file",
    "rerun": "api.rerun",
    "difference": "api.rerun",
    "plot_sweep": "plots.sweeps",
    "plot_survival": "plots.survival",
    "explore": "explorer.server",
    "save": "reports.output",
    "plot": "api.plot",
    "plot_totals": "plots.courses",
    "plot_shares": "plots.courses",
    "plot_occupancy": "plots.landscape.occupancy",
    "plot_patches": "plots.landscape.occupancy",
    "plot_turnover": "plots.landscape.occupancy",
    "plot_heatmap": "plots.landscape.occupancy",
    "plot_map": "plots.landscape.maps",
    "plot_growth": "plots.growth",
    "plot_distribution": "plots.distributions",
    "plot_scenarios": "plots.scenarios",
    "plot_difference": "plots.scenarios",
    "animate": "reports.pictures",
    "plot_traits": "plots.individuals",
    "plot_age_pyramid": "plots.ages",
    "plot_survivorship": "plots.ages",
    "plot_paths": "plots.individuals",
    "plot_phase": "plots.phase",
    "plot_bifurcation": "plots.bifurcations",
    "plot_stability_map": "plots.bifurcations",
    "plot_response": "plots.responses",
    "count_kills": "validation.kills",
    "save_analysis": "reports.analysis_output",
    "reproduce": "papers.gallery",
    "NotApplicable": "reports.validation",
    "plot_epsilon_convergence": "plots.convergence",
    "plot_size_convergence": "plots.convergence",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__
