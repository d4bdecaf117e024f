"""diverged.json: a node's note, to its next process, that the run has diverged."""

from pathlib import Path

import msgspec

from cednode.errors import BadInput
from cednode.results.files import write_json

FORMAT_VERSION = 1


class Divergence(msgspec.Struct, frozen=True):
    round: int
    blew_up: bool  # otherwise one gradient was not finite, and the state is sound
    restarts: int  # how often the run had gone back to a good model before
    settings: dict[str, str]
    version: int = FORMAT_VERSION


def write_divergence(path: Path, divergence: Divergence) -> None:
    write_json(path, divergence)


def read_divergence(path: Path) -> Divergence | None:
    try:
        fields = msgspec.json.decode(path.read_bytes(), type=dict)
        if isinstance(version := fields.get("version"), int) and version > FORMAT_VERSION:
            raise BadInput(f"{path} has format {version}, which needs a newer cednode")
        divergence = msgspec.convert(fields, Divergence)
        if not 0 <= divergence.restarts < 2**31:
            raise ValueError("the count of restarts is out of range")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is damaged ({error}); copy it from another node's folder") from None
    return divergence
