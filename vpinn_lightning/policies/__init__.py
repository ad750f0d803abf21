"""The chosen numbers of the numerics, each with its reason, in a few frozen policies.

A number that follows from mathematics or from a file format stays beside its formula. A number that
somebody chose is a field here, whose type says if it is a limit, a margin or a tuned number.
docs/theory/policies.md says which of them were measured, and how.
"""

from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.policies.certificate import AUDIT, CERTIFICATE
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.policies.family import CALIBRATION, FAMILY
from vpinn_lightning.policies.geometry import CUTTING, ENCLOSURE
from vpinn_lightning.policies.helmholtz import HELMHOLTZ
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.policies.inverse import INVERSE
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.policies.nonlinear import NONLINEAR
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.policies.resources import RESOURCES
from vpinn_lightning.policies.systems import ELASTICITY, SYSTEMS
from vpinn_lightning.policies.tables import TABLES
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS, WINDOWS
from vpinn_lightning.policies.training import OPTIMIZER, STOPPING

__all__ = [
    "ADAPTIVITY",
    "AUDIT",
    "CALIBRATION",
    "CERTIFICATE",
    "CHECKS",
    "CUTTING",
    "DESIGN",
    "DISCRETIZATION",
    "ELASTICITY",
    "ENCLOSURE",
    "FAMILY",
    "HELMHOLTZ",
    "INPUTS",
    "INVERSE",
    "MODEL",
    "NONLINEAR",
    "OPTIMIZER",
    "OUTPUTS",
    "RESOURCES",
    "STOPPING",
    "SYSTEMS",
    "TABLES",
    "TIME_BOUND",
    "TIME_STEPS",
    "WINDOWS",
]
