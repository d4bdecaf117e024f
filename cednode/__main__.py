import io
import os
import sys

from cednode.daemon.runtime import ENVIRONMENT


def main() -> None:
    # A script under `launch` inherits these, so they hold even if it uses gRPC before it joins.
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    # This is read when NumPy loads. BLAS gets its threads from the job.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a narrow locale must not end a run over a δ
            stream.reconfigure(errors="backslashreplace")
    from cednode.cli import cli

    cli(prog_name="cednode")


if __name__ == "__main__":
    main()
