"""Sharing independent pieces of work among as many threads as torch has been given.

Torch splits each single operation among its threads. That gains little for the short operations of
a small network, and NumPy does not do it at all. Here each thread takes whole pieces instead, such
as a chunk of points, and runs their operations alone. A result never depends on which thread did
what, so a run repeats bit for bit.
"""

import contextvars
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from vpinn_lightning.clock import ending_on
from vpinn_lightning.policies import RESOURCES

Item = TypeVar("Item")
Result = TypeVar("Result")

_pools: dict[int, ThreadPoolExecutor] = {}
"""A pool for each number of threads that has been asked for."""
_worker = threading.local()
"""In one of their threads, this holds its `pool`."""

_caller = threading.local()
"""Within `sharing_pieces_only`, this holds the number of `threads` that torch had."""

if hasattr(os, "register_at_fork"):  # a forked process has none of the threads
    os.register_at_fork(after_in_child=_pools.clear)


def thread_count() -> int:
    """Return the number of threads among which pieces of work are shared."""
    return getattr(_caller, "threads", 0) or torch.get_num_threads()


@contextmanager
def sharing_pieces_only() -> Iterator[None]:
    """Let torch split no operation of the caller, so that the cores are free for whole pieces.

    After an operation that it has split, torch's threads spin for some milliseconds in wait for the
    next. Where such operations alternate with pieces, that costs all that a second core gains.
    """
    outer, threads = getattr(_caller, "threads", 0), torch.get_num_threads()
    _caller.threads = thread_count()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _caller.threads = outer
        torch.set_num_threads(threads)


@contextmanager
def splitting_if_large(multiplications: float) -> Iterator[None]:
    """Let torch split its operations again, if they are long enough to be worth the spinning."""
    threads = torch.get_num_threads()
    if multiplications < RESOURCES.least_split_work or threads == thread_count():
        yield
        return
    torch.set_num_threads(thread_count())
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the work's result for each item. It has to be safe to run in several threads."""
    return list(each_in_parallel(work, items))


def each_in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the same results in order, so that each can be dropped once it has been used.

    The work runs in the caller's mode of autograd, and may itself share out work.
    """
    items, own_pool = list(items), getattr(_worker, "pool", None)
    if len(items) < 2 or (own_pool is None and thread_count() == 1):
        yield from map(work, items)
        return
    pool, has_ended = own_pool or _pool(thread_count()), threading.Event()
    modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def run(item: Item) -> Result:
        with torch.inference_mode(modes[0]), torch.set_grad_enabled(modes[1]), ending_on(has_ended):
            return work(item)

    futures = deque(pool.submit(contextvars.copy_context().run, run, item) for item in items)
    try:
        # A worker that only waited could wait for ever, so it takes back what no other has begun.
        for place, item in enumerate(items if own_pool else ()):
            if futures[place].cancel():
                done: Future[Result] = Future()
                done.set_result(work(item))
                futures[place] = done
        while futures:
            yield futures[0].result()
            futures.popleft()
    finally:
        has_ended.set()
        wait([future for future in futures if not future.cancel()])


def both(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Return the results of two calls that are made at the same time."""
    results: list[Any] = in_parallel(operator.call, [first, second])
    return results[0], results[1]


def by_columns_(change: Callable[[Tensor], Any], matrix: Tensor) -> Tensor:
    """Change a matrix in place by a map that treats each column alone, and return the matrix."""
    parts = min(thread_count(), matrix.shape[1]) if matrix.is_cpu else 1
    in_parallel(change, matrix.tensor_split(max(parts, 1), dim=1))
    return matrix


def _pool(size: int) -> ThreadPoolExecutor:
    """Return the pool of this size, in each of whose threads torch uses no further ones."""
    if size not in _pools:
        pool, everyone = ThreadPoolExecutor(size, "vpinn"), threading.Barrier(size)

        def enlist(_: int) -> None:
            torch.get_num_threads()  # a thread's first call would undo the next one
            torch.set_num_threads(1)
            _worker.pool = pool
            everyone.wait()

        threads = torch.get_num_threads()
        list(pool.map(enlist, range(size)))
        torch.set_num_threads(threads)  # they have also changed what a new thread starts with
        _pools[size] = pool
    return _pools[size]
