"""Two single-threaded ranks against one, and the bytes that each sends. Run it with torchrun."""

import time
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist
from contestants import Attend, Case, differentiate, ours
from rope_grad import Rope
from rope_grad.torch import sharded_attention
from tables import publish


def seconds(attend: Attend, tensors: list[torch.Tensor], takes_part: bool) -> float:
    dist.barrier()
    start = time.perf_counter()
    if takes_part:
        differentiate(attend, tensors)
    dist.barrier()
    return time.perf_counter() - start


def main() -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    rank, size = dist.get_rank(), dist.get_world_size()
    sharded = partial(sharded_attention, rope=Rope(8), is_causal=True, scale=1.0)
    rows = []
    for length in (2**16, 2**20):
        case = Case(length, 8, 8, 1, "polynomial")
        whole = case.tensors()
        own = [tensor.tensor_split(size, 2)[rank] for tensor in whole]
        with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
            results = differentiate(sharded, own)
        sent = sum(call.args[1].nbytes for call in gather.call_args_list)
        for got, want in zip(results, differentiate(ours(case), whole), strict=True):
            torch.testing.assert_close(got, want.tensor_split(size, 2)[rank], rtol=0, atol=1e-3)
        laps = [
            (seconds(ours(case), whole, rank == 0), seconds(sharded, own, True)) for _ in range(3)
        ]
        one, several = map(min, zip(*laps, strict=True))
        rows.append([f"{length:,}", one / several, f"{sent / 1e3:.0f} kB"])
    if rank == 0:
        publish(
            "shards",
            ["n", f"one rank's time over that of {size}", "states that a rank sends"],
            rows,
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
