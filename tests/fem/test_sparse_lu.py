"""A lack of memory in SuperLU is told from a singular matrix."""

import pytest
from scipy import sparse

from vpinn_lightning.errors import InputError
from vpinn_lightning.fem import operators


def test_a_singular_matrix_is_a_fault_of_the_problem():
    with pytest.raises(InputError, match="no unique solution"):
        operators.factorize_reduced(sparse.csr_array([[1.0, 1.0], [1.0, 1.0]]))


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_lack_of_memory_is_not(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(operators, "splu", fail)
    with pytest.raises(MemoryError):
        operators.factorize_reduced(sparse.eye_array(2, format="csr"))
