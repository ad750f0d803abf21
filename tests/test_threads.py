"""Work that is shared among threads gives what one thread does."""

import threading

import pytest
import torch

from tests.support import config, full_operator, trained
from vpinn_lightning.clock import check_time
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.threads import (
    both,
    in_parallel,
    sharing_pieces_only,
    splitting_if_large,
    thread_count,
)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_nested_work_keeps_its_order_and_the_callers_mode(two_threads):
    def inner(row):
        return in_parallel(
            lambda n: (row * n, torch.is_grad_enabled(), torch.get_num_threads()), range(9)
        )

    with torch.no_grad():
        found = in_parallel(inner, range(7))
    assert found == [[(row * n, False, 1) for n in range(9)] for row in range(7)]
    assert torch.get_num_threads() == 2


def test_a_failure_ends_the_work_beside_it(two_threads):
    has_begun = threading.Event()

    def fail():
        has_begun.wait()
        raise KeyError

    def endless():
        while True:
            has_begun.set()
            check_time()

    with pytest.raises(KeyError):
        both(fail, endless)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "backward"])
@pytest.mark.long
def test_two_threads_repeat_bit_for_bit_and_agree_with_one(optimizer, two_threads, tune):
    tune(RESOURCES, network_points=64, least_gram_strip=8)

    def outcome():
        module = trained(config(full_operator(2, 4), model__waves=10), 2)
        if optimizer == "backward":
            module.residual().square().sum().backward()
            return module.model.network.layers[0].grad.norm().item()
        return certify_solution(module.trial.discretization.problem, module.solution()).upper

    first, second = outcome(), outcome()
    torch.set_num_threads(1)
    assert first == second == pytest.approx(outcome(), rel=1e-6)


def test_pieces_keep_their_threads_while_small_operations_have_one(two_threads):
    both_running = threading.Barrier(2, timeout=30)
    with sharing_pieces_only():
        assert sorted(in_parallel(lambda _: both_running.wait(), range(2))) == [0, 1]
        for work, threads in ((1e3, 1), (1e12, 2)):
            with splitting_if_large(work):
                assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == 1
    with pytest.raises(KeyError), sharing_pieces_only():
        raise KeyError
    assert torch.get_num_threads() == thread_count() == 2
