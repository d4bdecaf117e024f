"""The bytes that a small message costs beyond its payload, by the counters of an idle interface.

Needs root. Bare gRPC shows the least that is possible, with a connection an edge or a direction.
"""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import grpc
from hosts import shell
from runs import SMALL, summary

ROUNDS, PAYLOAD = 3000, 8
TCP_IP, ETHERNET = 52, 14  # a packet; loopback does not count the second


def counters():
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    return tuple(map(int, line.split()[1:3]))


def show(name, run):
    before = counters()
    run()
    size, packets = (
        (now - then) / (2 * ROUNDS) for now, then in zip(counters(), before, strict=True)
    )
    print(f"{name:<34}{size - TCP_IP * packets - PAYLOAD:5.1f} on the TCP stream,", end=" ")
    print(f"{size + ETHERNET * packets - PAYLOAD:5.1f} with all headers, in {packets:.2f} packets")


def cednode():
    job = f"{SMALL}topology: {{graph: line, nodes: 2}}\nrounds: {ROUNDS}"
    assert summary("launch", job)["nodes"]["n0"]["payload_bytes"] == ROUNDS * PAYLOAD


async def bare(connections):
    calls = asyncio.Queue()

    async def answer(_, context):
        calls.put_nowait(context)
        await asyncio.Future()

    server, handler = grpc.aio.server(), grpc.stream_stream_rpc_method_handler(answer)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("s", {"m": handler})])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    apart = [("grpc.use_local_subchannel_pool", 1)]
    channels = [grpc.aio.insecure_channel(address, apart) for _ in range(connections)]
    ends = [(channel.stream_stream("/s/m")(), await calls.get()) for channel in channels]
    (caller, its_reader), (other_reader, answerer) = ends[0], ends[-1]
    for _ in range(ROUNDS):
        await asyncio.gather(caller.write(bytes(PAYLOAD)), answerer.write(bytes(PAYLOAD)))
        await asyncio.gather(its_reader.read(), other_reader.read())
    await asyncio.gather(*(channel.close() for channel in channels), server.stop(None))


def main():
    shell("ip link set lo up")
    show("cednode", cednode)
    with asyncio.Runner() as runner:
        show("bare gRPC, one connection", lambda: runner.run(bare(1)))
        show("bare gRPC, one for each direction", lambda: runner.run(bare(2)))


if __name__ == "__main__":
    if sys.argv[1:] == ["inside"]:
        main()
    else:
        quiet = os.environ | {"GRPC_VERBOSITY": "NONE"}
        sys.exit(
            subprocess.call(["unshare", "--net", sys.executable, __file__, "inside"], env=quiet)
        )
