"""Writes a deployment's files."""

import json
import re
import shutil
import tomllib
from collections.abc import Mapping, Sequence
from importlib.metadata import requires
from pathlib import Path
from typing import Any, NamedTuple

import yaml

import cednode
from cednode.results.files import make_folder, replacing, writing
from cednode.testbed.deploy.bundle import Files
from cednode.testbed.deploy.code import is_program

# A build copies the repository's deploy/ into the package. A checkout reads it in place.
_PACKAGED = Path(__file__).parent / "assets"
ASSETS = _PACKAGED if _PACKAGED.is_dir() else Path(cednode.__file__).parents[1] / "deploy"

# A node reads all files in such a folder, so none of an earlier job may stay.
_PARTS = re.compile(r"nodes/[^/]+/(data|test)/[^/]+/")


class Deployment(NamedTuple):
    files: Files
    notes: Sequence[tuple[str, str]]  # each with its topic
    advice: str  # what to do next
    umask: int = 0o077  # of the files under nodes/

    def write(self, out: Path) -> None:
        """Keys and rows go under nodes/, which only its owner may enter."""
        make_folder(out / "nodes")
        with writing(out):
            (out / "nodes").chmod(0o700)
            for parts in {found[0] for found in map(_PARTS.match, self.files) if found}:
                if (out / parts).is_dir():
                    shutil.rmtree(out / parts)
            for name, content in self.files.items():
                mode = 0o777 & ~(self.umask if name.startswith("nodes/") else 0o022)
                (path := out / name).parent.mkdir(parents=True, exist_ok=True)
                if name.startswith("image/"):  # hundreds, which no running node reads
                    path.write_bytes(content)
                else:
                    with replacing(path) as file:
                        file.write(content)
                path.chmod(mode if is_program(content) else mode & 0o666)
                for folder in Path(name).parents[:-1]:
                    if folder != Path("nodes"):
                        (out / folder).chmod(mode)


def under(folder: str, files: Files) -> Files:
    return {f"{folder}/{name}": content for name, content in files.items()}


def dump(*documents: Mapping[str, Any]) -> bytes:
    """For other programs, which type YAML's scalars by how they look."""
    return yaml.safe_dump_all(documents, sort_keys=False, allow_unicode=True, width=100).encode()


def monitoring(targets: Mapping[str, str]) -> Files:
    """Prometheus's and Grafana's files. Takes each node's metrics address."""
    configuration = yaml.safe_load((ASSETS / "prometheus.yml").read_text())
    configuration["scrape_configs"][0]["static_configs"] = [
        {"targets": [target], "labels": {"node": node}} for node, target in targets.items()
    ]
    copied = [ASSETS / "alerts.yml", *ASSETS.glob("grafana/*/*")]
    files = {str(path.relative_to(ASSETS)): path.read_bytes() for path in copied}
    return under("monitoring", files | {"prometheus.yml": dump(configuration)})


def image_context(more: Sequence[str] = ()) -> Files:
    """All that deploy/Dockerfile needs to build the very cednode that is running, and `more`."""
    package = Path(cednode.__file__).parent
    listed = json.dumps([*_dependencies(), *more], ensure_ascii=False)
    sources = sorted([*package.rglob("*.py"), *package.glob("kernel/*.[ch]")])
    files = {f"cednode/{path.relative_to(package)}": path.read_bytes() for path in sources}
    return under(
        "image",
        files
        | {
            "pyproject.toml": f"[project]\ndependencies = {listed}\n".encode(),
            "Dockerfile": (ASSETS / "Dockerfile").read_bytes(),
            "deploy/wheels/.keep": b"",
        },
    )


def _dependencies() -> list[str]:
    """A checkout may have gained some since it was installed."""
    if (project := ASSETS.parent / "pyproject.toml").is_file():
        return list(tomllib.loads(project.read_text())["project"]["dependencies"])
    return [need for need in requires("cednode") or () if "extra ==" not in need]
