"""What building any problem takes: its files, a mesh that follows its selectors, and its names."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vpinn_lightning.config.names import Learned
from vpinn_lightning.config.outputs import OutputConfig, selectors_of
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import TIME_IN_TEXT
from vpinn_lightning.mesh.sources import is_drawn, mesh_of
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.declared_fields import DeclaredTables, read_files
from vpinn_lightning.problem.geometry import Geometry, checked_distortions
from vpinn_lightning.problem.measurements import Measurements
from vpinn_lightning.problem.output_places import OutputPlaces
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.revolution import in_coordinates
from vpinn_lightning.problem.selection import follow_selectors
from vpinn_lightning.problem.unknowns import check_measurements, check_unknowns, first_fields


class Inputs(NamedTuple):
    """What a config's files hold: the user's mesh, and the text of each field's CSV file."""

    mesh: Mesh
    files: Mapping[str, str]

    @classmethod
    def read(
        cls, config: ProblemConfig, outputs: Mapping[str, OutputConfig] | None = None
    ) -> "Inputs":
        """Read the files, and mesh any geometry that has no mesh."""
        return cls(mesh_of(config, outputs), read_files(config))


class Builder(ABC):
    """A config's mesh, cut to follow its selectors and its tables, and ready for its data."""

    def __init__(
        self,
        config: ProblemConfig,
        outputs: Mapping[str, OutputConfig] | None,
        inputs: Inputs | None,
    ) -> None:
        names, inputs = Names.of(config), inputs or Inputs.read(config, outputs)
        check_unknowns(config, outputs)
        _check_times(config, outputs or {})
        given, moves = in_coordinates(config, inputs.mesh)
        names = replace(names, learned=first_fields(config, given))
        tables = DeclaredTables(config, outputs, given, inputs.files)
        followed = tables.followed()
        self._places = OutputPlaces(outputs or {}, followed.mesh, names)
        self._cut = cut = follow_selectors(
            config, followed.mesh, self._places.sections, followed.kept
        )
        self._own_sections = count = 2 * len(config.equation_sections)
        """The cut has the regions and the boundary of each equation, before the outputs' places."""
        mesh = cut.sections[0].mesh
        self._distortions = checked_distortions(mesh, is_cut=mesh is not given)
        self._geometry = Geometry(
            given_cells=followed.given_cells[cut.given_cells],
            is_cut=mesh is not given,
            of_interfaces=max(cut.closeness[0:count:2]),
            of_borders=max(cut.closeness[1:count:2]),
            is_drawn=is_drawn(config.mesh) and config.curves is not False,
            curves=None if mesh.curving is None else mesh.curving.map,
            changes=(*moves, *tables.merged_lines(), *cut.changes),
        )
        if mesh.is_revolved != given.is_revolved:
            mesh = replace(mesh, is_revolved=given.is_revolved, is_spherical=given.is_spherical)
        self._config, self._mesh, self.names = config, mesh, tables.added_to(names, mesh)

    def problem(self) -> Problem:
        """Return the checked problem, in which any unknown is at its first guess."""
        problem, entry = self._checked(self.names), self._config.measurements
        if entry is not None:
            problem = replace(problem, measurements=Measurements.read(problem, entry))
            check_measurements(self._config, problem.measurements)
        return replace(problem, builder=self) if entry or problem.callables else problem

    def again(self, first: Problem, names: Names) -> Problem:
        """Return a problem that it built, for other names and with its callables as they are now.

        It gives no warnings, since those of the last values show in the result.
        """
        with warnings.catch_warnings(action="ignore"):
            problem = self._checked(names)
        if not np.array_equal(problem.mesh.points, first.mesh.points):
            raise InputError(
                "What is learned moves a jump in the Dirichlet data, but the mesh "
                "is fixed. Give that place a constant."
            )
        return first.with_data_of(replace(problem, measurements=first.measurements, builder=self))

    @property
    def unknowns(self) -> dict[str, Learned]:
        """The entries of what is to be learned, by the names as the config has them."""
        return self._config.unknowns

    @abstractmethod
    def _checked(self, names: Names) -> Problem:
        """Return the checked problem, in whose expressions the names stand for what these say."""

    def _outputs(self, names: Names) -> tuple[Output, ...]:
        cut, count = self._cut, self._own_sections
        return self._places.on_cut_mesh(
            self._mesh, cut.sections[count:], cut.closeness[count:], replace(names, has_time=False)
        )


def _check_times(config: ProblemConfig, outputs: Mapping[str, OutputConfig]) -> None:
    """Refuse an output at a time that the problem does not have, and a place that moves."""
    for entry in selectors_of(config, outputs) if config.time is not None else ():
        for key in ("where", "weight"):
            if isinstance(text := getattr(entry, key, None), str) and TIME_IN_TEXT.search(text):
                raise InputError(
                    f"`{key}: {text}` has the time in it, but a `{key}` is the same at all times. "
                    "Write it in x, y and z alone."
                )
    for name, output in outputs.items():
        if output.time is not None and config.time is None:
            raise InputError(
                f"outputs.{name}.time needs problem.time. Remove one, or add the other."
            )
        if output.time is not None and config.time is not None:
            (start, end), times = config.time, np.atleast_1d(output.time)
            if not start <= times[0] <= times[-1] <= end:
                raise InputError(f"outputs.{name}.time must lie between {start:g} and {end:g}.")
