"""How work is cut up to fit the cache and the memory."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class ResourcePolicy:
    """The sizes of blocks, and the limits of the sparse solvers."""

    block_points: Limit[int] = 30_000
    """Work goes through a mesh in blocks of about this many points, which bounds its memory."""
    network_points: Limit[int] = 2048
    """A network takes this many points at a time, so that its layers stay in the cache."""
    neuron_points: Limit[int] = 256
    """Local neurons take clusters of this many points, which are small enough to miss most."""
    cluster_widths: Margin[float] = 30
    """Over more of a neuron's widths than this, expanding its exponent would cancel 3 digits."""
    workspace: Limit[int] = 400_000
    """A temporary of the Jacobian holds at most this many numbers, for the same reason."""
    backward_passes: Limit[int] = 32
    """So many backward passes run at once, each with a copy of every gradient in the graph."""
    module_workspace: Limit[int] = 4_000_000
    """For a user's module the overhead of `torch.func` outweighs the cache, so it gets more."""
    matrix_entries_per_point: Limit[int] = 50
    """In a batch of small dense systems, this many entries count as one point of a block."""
    whitening_block: Tuned[int] = 160
    """The mesh is dissected into parts of at most about so many unknowns. Smaller blocks of the
    Cholesky factor would spend their time in calls, and not in products."""
    least_split_work: Tuned[float] = 1e9
    """A factorisation with this many multiplications outlasts the spinning of torch's threads."""
    gram_strips: Tuned[int] = 8
    """A Gram matrix in this many strips saves seven eighths of what symmetry could save."""
    least_gram_strip: Tuned[int] = 128
    """Thinner strips would not run at the full speed of a matrix product."""
    pivot_threshold: Margin[float] = 1e-3
    """SuperLU's guide advises so low a threshold in symmetric mode, which limits the fill-in."""
    greatest_contrast: Margin[float] = 1e9
    """Up to this ratio of a form's stiffest cell to its weakest link, its matrix keeps some six
    digits of every mode. Beyond it, the form is inverted on several levels."""
    contrast_per_level: Margin[float] = 1e7
    """Each level is this much softer than the last, so that they overlap in what they resolve."""
    diagonal_shift: Margin[float] = 1e-13
    """A matrix that has lost modes is kept definite by this fraction of its diagonal, which is a
    few times the rounding of a row of high degree."""
    most_cycles: Limit[int] = 8
    """A cycle through those levels gains several digits, so this many reach rounding."""
    direct_unknowns: Limit[ByDimension[int]] = ByDimension(10**7, 30_000, 8000)
    """Past this many unknowns, the fill-in of a sparse factorisation costs more than iterating."""
    advective_direct_unknowns: Limit[ByDimension[int]] = ByDimension(10**7, 600_000, 8000)
    """With strong advection or anisotropy the iteration fails, so in 2D it is long put off."""
    most_iterations: Limit[int] = 300
    """The Krylov iteration then stops. An inexact solve costs accuracy, but never the guarantee."""
    dense_eigenvalue_size: Limit[int] = 50
    """A smaller matrix leaves Lanczos' method no room for its basis, and is taken as dense."""
    eigenvalue_tolerance: Margin[float] = 1e-10
    """Lanczos' method finds C_h to this accuracy, so that eta repeats from run to run."""
    cell_bytes: Limit[ByDimension[int]] = ByDimension(4000, 24_000, 70_000)
    """The estimator and the certificate were measured to take this for a cell of a large mesh."""


RESOURCES = ResourcePolicy()
