"""Context parallelism among real processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

WORKER = Path(__file__).with_name("sharded_worker.py")


@pytest.mark.parametrize("size", [1, 2, 3])
def test_ranks(size, tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    commands = (
        [sys.executable, WORKER, str(rank), str(size), (tmp_path / "meet").as_uri()]
        for rank in range(size)
    )
    ranks = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [rank.wait(300) for rank in ranks] == [0] * size
    finally:
        for rank in ranks:
            rank.kill()
