"""A level with more waves, for a Helmholtz problem whose estimate asks for them."""

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.fem.auto_discretization import choose_waves
from vpinn_lightning.fem.helmholtz_discretization import with_precise_rule
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.fem.wavelength import coarse_cells, has_room_for_waves
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.models.initialization import new_waves
from vpinn_lightning.policies import HELMHOLTZ


def with_more_waves(level: Level, enrichment: float, most_cells: int) -> Level | None:
    """Return a new level whose waves have `enrichment` times the usual orders, if that gives more.

    The cells that are too large for them are bisected. It is None if that is beyond the budgets.
    """
    config, tests = level.config, level.tests
    while (marked := coarse_cells(tests.problem, tests.degree, enrichment)).any():
        refinement = bisect(tests.mesh, marked)
        is_large = count_dofs(refinement.mesh, tests.degree) > HELMHOLTZ.most_tests[tests.mesh.dim]
        if is_large or len(refinement.mesh) > most_cells:
            return None
        tests = tests.refined(refinement)
    if not has_room_for_waves(tests, config.model.waves):
        return None
    if tests is not level.tests and config.discretization.quadrature is None:
        tests = with_precise_rule(tests)
    richer = Level.of(config, tests)
    model, trial = richer.module.model, richer.module.trial
    model.waves = new_waves(
        trial, model, *choose_waves(config, tests, trial.constraints.heads, enrichment)
    )
    has_more = len(model.waves or ()) > len(level.module.model.waves or ())
    return richer if has_more or tests is not level.tests else None
