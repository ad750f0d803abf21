"""The parameters and the fields that a config leaves to be learned, and where they may stand."""

from collections.abc import Mapping

from vpinn_lightning.config.outputs import OutputConfig
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.expressions.names import spelled, words_in
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.measurements import Measurements


def first_fields(config: ProblemConfig, mesh: Mesh) -> dict[str, LearnedField]:
    """Return the unknown fields at their first guesses, by their spelled names."""
    entries = (pair for pair in config.unknowns.items() if pair[0] in (config.fields or ()))
    return {spelled(name): LearnedField.first(entry, mesh.bounds) for name, entry in entries}


def check_unknowns(config: ProblemConfig, outputs: Mapping[str, OutputConfig] | None) -> None:
    """Refuse an unknown that nothing could determine, or that would shape the mesh or an output."""
    if not config.unknowns:
        return
    selectors = [entry.where for entry in config.selectors]
    fixed, used = words_in([selectors, outputs]), words_in(config)
    for name in config.unknowns:
        key = f"problem.{'fields' if name in (config.fields or ()) else 'parameters'}.{name}"
        if config.measurements is None:
            raise InputError(
                f"{key} is to be learned, but there is nothing to learn it from. Add "
                "problem.measurements, or give it a value."
            )
        if spelled(name) in fixed:
            raise InputError(
                f"{key} is learned, so it cannot stand in a `where` or in an output, which are "
                "fixed before training. Give those a constant."
            )
        if spelled(name) not in used:
            raise InputError(f"{key} is to be learned, but no expression uses it. Remove it.")


def check_measurements(config: ProblemConfig, data: Measurements) -> None:
    """Refuse measurements that are too few, or whose noise is needed and not given."""
    fields = [name for name in config.unknowns if name in (config.fields or ())]
    if fields and data.std is None:
        raise InputError(
            f"problem.measurements needs `std`, as a key or as a column: the noise decides how "
            f"smooth the field {fields[0]} is."
        )
    if len(data.values) < (count := len(config.unknowns)) + (data.std is None):
        raise InputError(
            f"problem.measurements: {len(data.values)} measurement(s) cannot give {count} "
            f"unknown(s){' and the noise' if data.std is None else ''}. Give more, or fix some."
        )
