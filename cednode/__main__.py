import io
import os
import sys


def main() -> None:
    # These are read when gRPC and NumPy load. cednode words gRPC's errors itself, and BLAS gets
    # its threads from the job.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a narrow locale must not end a run over a δ
            stream.reconfigure(errors="backslashreplace")
    from cednode.cli import cli

    cli(prog_name="cednode")


if __name__ == "__main__":
    main()
