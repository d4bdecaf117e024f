"""One of four processes that do nothing but communicate: `swap.py grpc|gloo RANK PORT ROUNDS`."""

import asyncio
import os
import sys
import time

kind, (rank, port, rounds) = sys.argv[1], map(int, sys.argv[2:])
WARM_UP = 50


async def swap_with_both_neighbors():
    import grpc

    called, over = asyncio.get_running_loop().create_future(), asyncio.Event()

    async def answer(_, context):
        called.set_result(context)
        await over.wait()

    server, handler = grpc.aio.server(), grpc.stream_stream_rpc_method_handler(answer)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("s", {"m": handler})])
    server.add_insecure_port(f"127.0.0.1:{port + rank}")
    await server.start()
    channel = grpc.aio.insecure_channel(f"127.0.0.1:{port + (rank + 1) % 4}")
    await channel.channel_ready()
    streams = [channel.stream_stream("/s/m")(), await called]
    for round in range(-WARM_UP, rounds):
        if round == 0:
            started = time.perf_counter()
        for stream in streams:
            await stream.write(bytes(15))  # as long as the daemon's frame
        for stream in streams:
            await stream.read()
    print((time.perf_counter() - started) / rounds, flush=True)
    await asyncio.sleep(0.3)
    os._exit(0)


def all_reduce():
    import torch.distributed

    torch.distributed.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=4)
    model = torch.zeros(10)
    for round in range(-WARM_UP, rounds):
        if round == 0:
            started = time.perf_counter()
        torch.distributed.all_reduce(model)
    print((time.perf_counter() - started) / rounds)
    torch.distributed.destroy_process_group()


if kind == "grpc":
    import uvloop

    uvloop.run(swap_with_both_neighbors())
else:
    all_reduce()
