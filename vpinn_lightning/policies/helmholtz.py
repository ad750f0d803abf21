"""How a problem with a negative reaction is sized, estimated and stopped."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class HelmholtzPolicy:
    """The resolution of a wavelength, and the budgets for it.

    A checkpoint stores `auto`, so the fields down to `most_entries` decide its test functions.
    """

    orders: Tuned[tuple[float, float, float]] = (5.0, 2.6, 1.1)
    """Across m half wavelengths, a + b sqrt(m) + c m waves fit a sine of any phase to 1e-6 in H1.
    These are a, b and c, fitted to least-squares approximations on a line for m from 0.1 to 100."""
    volume_quantile: Tuned[float] = 0.98
    """A head's waves suit this fraction of its volume, so a pole of the reaction sets no size."""
    thinnest_piece: Tuned[float] = 1.0
    """Across fewer half wavelengths than this, a thin layer is not worth refining the mesh for."""
    most_phase_per_degree: Tuned[float] = 2.2
    """A cell's k h is at most this times the test degree, which is 3 nodes in a wavelength."""
    highest_test_degree: Limit[ByDimension[int]] = ByDimension(6, 6, 5)
    """A higher degree resolves a wavelength with fewer tests, and 6 is the most a config takes."""
    quadrature_error: Tuned[float] = 1e-5
    """The training rule integrates a wave times a test function this well along a cell's longest
    edge, and so a digit or two better on average."""
    highest_precision: Limit[ByDimension[int]] = ByDimension(30, 30, 15)
    """Only a mesh that cannot resolve the wavelength would ask for a more precise rule."""
    fewest_wanted_waves: Tuned[float] = 0.7
    """With less than this fraction of those waves the solution is lost, and no test is added."""
    most_tests: Limit[ByDimension[int]] = ByDimension(8000, 40_000, 36_000)
    """The mesh and the degree are raised for the wavelength up to this many test functions."""
    most_waves: Limit[int] = 5000
    """The linear solve takes a minute at this many, which span a square of 25 wavelengths."""
    most_entries: Limit[float] = 1.2e8
    """The waves' columns are dense and held four times over, so these take 4 GB."""

    aim: Tuned[float] = 2e-5
    """With no tolerance, the waves are chosen for this estimate, which leaves room for 1e-4."""
    least_aim: Tuned[float] = 1e-8
    """Below this the waves gain nothing, since they are dependent to that accuracy."""
    enrichments: Tuned[tuple[float, ...]] = (1.2, 1.45, 1.75)
    """While the estimate is above its aim, the waves' orders are raised by these factors."""
    enrichment_gain: Tuned[float] = 2.0
    """If one gains less than this, the error is local, and is left to the local neurons."""
    estimate_phase_error: Margin[ByDimension[float]] = ByDimension(3e-3, 3e-3, 4e-2)
    """The estimate begins on elements whose relative error in k^2 is below this along their longest
    edge. That edge overstates a tetrahedron's error the most."""
    estimate_quadrature_error: Margin[float] = 1e-9
    """Its rule is this precise, or it would take its own quadrature error for the solution's."""
    least_estimate_degree: Tuned[ByDimension[int]] = ByDimension(7, 3, 2)
    """It has this degree or more, so that it has a lower one to be compared with."""
    highest_estimate_degree: Limit[ByDimension[int]] = ByDimension(10, 9, 7)
    """Its degree is raised up to this before its mesh is refined, since that gains more."""
    most_estimate_unknowns: Limit[ByDimension[int]] = ByDimension(200_000, 400_000, 72_000)
    """It is enriched up to this many unknowns, whose factorisation takes up to a minute."""
    most_estimate_rounds: Limit[int] = 6
    """A resonance that this many enrichments cannot place is as good as exact."""
    detuning_agreement: Margin[float] = 0.15
    """Two spaces must agree this well on the distance to the nearest resonance. At a corner, one
    more degree shows a third of that distance's error, which is then still below a half."""
    saturation: Margin[float] = 1.5
    """If the richer space sees this many times the error, a richer one still may see more."""
    lost_error: Tuned[float] = 0.5
    """An answer whose relative estimate is above this is lost, whatever dearer elements say."""
    cheap_estimate_unknowns: Limit[ByDimension[int]] = ByDimension(50_000, 60_000, 8000)
    """Saturation and a lost answer are worth enriching up to this many unknowns, which take a
    second."""
    eigenvalue_tolerance: Margin[float] = 1e-2
    """Arnoldi's method finds the distance to this accuracy, well within that agreement."""
    arnoldi_vectors: Limit[int] = 10
    """With this many vectors it seldom restarts, and each costs a solve."""
    solve_residual: Margin[float] = 1e-4
    """A solve that leaves more than this fraction of its load has failed, and shows nothing."""
    exact_resonance: Margin[float] = 1e-10
    """A detuning below this is rounding, and the problem has no unique solution."""
    near_resonance: Margin[float] = 1e-3
    """Below this detuning the user is warned, since data are seldom known to three digits."""
    direct_unknowns: Limit[ByDimension[int]] = ByDimension(10**7, 600_000, 72_000)
    """An indefinite system is factorised up to this many unknowns, since iterating may fail."""


HELMHOLTZ = HelmholtzPolicy()
