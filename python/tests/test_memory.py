"""A process with too little address space gets an exception, and lives on."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import resource

resource.setrlimit(resource.RLIMIT_AS, (1_100_000 << 10,) * 2)

import numpy as np
import rope_grad


def ones(*shape):
    return np.broadcast_to(np.float32(0.25), shape)


def second_push():
    stream = rope_grad.Stream(logit_bound=3.0, threads=2)
    for _ in range(2):
        stream.push(*[ones(230, 1, 8)] * 3)


try:
    {call}
except (MemoryError, ValueError) as error:
    cause = "not enough memory" if isinstance(error, MemoryError) else str(error)
    assert {cause!r} in cause, error
else:
    raise SystemExit("it fitted")
assert rope_grad.attend(*[ones(2, 2)] * 3, threads=2).out[0, 0] == 0.25
"""
CALLS = [
    "rope_grad.attend(*[ones(2**22, 1, 1)] * 3, threads=2)",
    "rope_grad.attend(ones(2**25, 8), ones(1, 8), ones(1, 8), threads=2)",
    "rope_grad.attend(ones(9, 64), ones(2**22, 64), ones(2**22, 64), ones(9, 64), threads=2)",
    "rope_grad.attend(*[ones(8, 600, 16)] * 4, logit_bound=3.0, method='polynomial', threads=8)",
    "rope_grad.loss_gradient(*[np.broadcast_to(1.0, (2**28, 4))] * 4, *[ones(4, 4)] * 3)",
    "second_push()",
]
HUGE_PARAMETERS = (
    "rope_grad.loss_gradient(*[ones(4, 4)] * 4, *[np.broadcast_to(1.0, (2**20, 2**20))] * 3)"
)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the limit is not enforced")
@pytest.mark.parametrize(
    ("call", "cause"),
    [*((call, "not enough memory") for call in CALLS), (HUGE_PARAMETERS, "x1 must have shape")],
)
def test_running_out_raises(call, cause):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(call=call, cause=cause)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
