"""Brief calls run on the caller's thread, or on PyTorch's."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
import rope_grad
import torch
from rope_grad.torch import attention


@pytest.mark.parametrize("length", [5, 700])
def test_whoever_does_the_work_the_bits_are_the_same(length):
    tensors = [x.float() for x in reference.draw(length, length, d=16)]
    arrays = [x.numpy() for x in tensors]
    want = rope_grad.attend(*arrays, threads=torch.get_num_threads())

    def both_passes(_):
        inputs = [x.detach().requires_grad_() for x in tensors[:3]]
        out = attention(*inputs)
        return out.detach(), *torch.autograd.grad(out, inputs, tensors[3])

    with ThreadPoolExecutor(3) as callers:
        for got in callers.map(both_passes, range(6)):
            for own, name in zip(got, ("out", "grad_q", "grad_k", "grad_v"), strict=True):
                np.testing.assert_array_equal(own.numpy(), getattr(want, name))


PROGRAM = """
import os, resource, signal, sys, torch
from rope_grad.torch import attention

torch.set_num_threads(2)
x = torch.randn(1, 2, 2000, 64)
calls = lambda: [attention(x, x, x).numpy(), attention(x[:, :, :1], x, x).numpy()]
used = lambda: resource.getrusage(resource.RUSAGE_THREAD).ru_utime
calls()
before, all_before = used(), os.times().user
for _ in range(20):
    want = calls()
assert used() - before > 0.2 * (os.times().user - all_before), "the caller only waited"
if os.fork() == 0:
    signal.alarm(60)
    os._exit(any((a != b).any() for a, b in zip(calls(), want)))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and a thread's own usage")
@pytest.mark.parametrize("limit", ["1", "8"])
def test_the_caller_works_under_any_limit_of_openmp_and_a_forked_child_does_without(limit):
    environment = os.environ | {"OMP_THREAD_LIMIT": limit}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True)


BOUND = """
import os
allowed = os.sched_getaffinity(0)
import torch
from rope_grad.torch import attention

tasks = lambda: set(map(int, os.listdir("/proc/self/task")))
torch.set_num_threads(2)
x = torch.randn(1, 2, 2000, 4).sin()
before = tasks()
assert os.sched_getaffinity(0) < allowed, "OpenMP did not bind the caller"
attention(x, x, x, scale=0.1, method="polynomial")
workers = tasks() - before
assert workers and all(os.sched_getaffinity(worker) == allowed for worker in workers)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it needs two Linux cores"
)
def test_our_workers_do_not_inherit_the_core_that_openmp_binds_the_caller_to():
    environment = os.environ | {"OMP_PROC_BIND": "close"}
    subprocess.run([sys.executable, "-c", BOUND], env=environment, check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_the_pools_of_old_thread_counts_end():
    x = np.zeros((1, 1, 50, 2), np.float32)

    def count():
        return len(os.listdir("/proc/self/task"))

    before = count()
    for threads in range(2, 21):
        rope_grad.attend(x, x, x, method="polynomial", threads=threads)
    # Threads end in their own time.
    for _ in range(600):
        if count() - before <= 18 + 19 + 20:
            return
        time.sleep(0.1)
    pytest.fail(f"{count() - before} threads are left")
