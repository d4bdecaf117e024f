"""What each node is given: the job, the topology, and only its own key and data."""

import logging
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from cednode.daemon.links.tls import authority_file, node_files, read_identity
from cednode.errors import BadInput, listing
from cednode.job import Address, Job, Topology
from cednode.job.method import NAME_KEYS
from cednode.job.rewrite import describe_topology, rewrite_job, to_yaml
from cednode.problems.files import find_files, is_at_hand, is_pattern, source_for
from cednode.problems.readers import Purpose, read_table
from cednode.problems.sources import Rows, require_own_files
from cednode.problems.spec import (
    NODE_PLACEHOLDER,
    CustomSpec,
    ProblemSpec,
    Source,
    entries_of,
    is_private,
    path_for,
)
from cednode.problems.supervised import Supervised
from cednode.problems.writers import reading_keys, write_table
from cednode.results.summary import Overview
from cednode.testbed.certs import DEFAULT_DAYS, make_certificates
from cednode.testbed.deploy.classes import Classes
from cednode.testbed.deploy.packages import package_in
from cednode.testbed.deploy.script import FOLDER, Script
from cednode.text import open_bytes

log = logging.getLogger(__name__)

PORT, METRICS_PORT = 7001, 9101  # inside a container
_CODE = "code"  # the folder of a user's modules

Files = dict[str, bytes]  # by relative path


def host_names(topology: Topology) -> dict[str, str]:
    """A distinct DNS label for each node."""
    names: dict[str, str] = {}
    for node, rank in topology.graph.rank.items():
        plain = unicodedata.normalize("NFKD", node).encode("ascii", "ignore").decode().lower()
        name = "-".join(["node", *re.findall("[a-z0-9]+", plain[:36])])
        while name == "node" or name in names.values():
            name += f"-{rank}"
        names[node] = name
    return names


def in_containers(topology: Topology) -> Topology:
    listen, metrics = Address("0.0.0.0", PORT), Address("0.0.0.0", METRICS_PORT)
    hosts = {
        node: replace(
            topology.hosts[node], address=Address(name, PORT), listen=listen, metrics=metrics
        )
        for node, name in host_names(topology).items()
    }
    return replace(topology, hosts=hosts)


class Bundles:
    def __init__(self, job: Job, out: Path, tls: bool, script: Script | None = None) -> None:
        self.job, self.script = job, script
        self.listed = list(script.requirements) if script else []  # packages beyond cednode's own
        self._of_classes: list[str] = []
        self._changes: dict[str, object] = {
            "topology": "topology.yaml",
            "tls": "certs" if tls else "off",
        }
        self._contents = cache(_contents)  # so that the nodes share one copy in memory
        self._paths: dict[str, str] = {}  # by the job's key
        self._with_code: list[str] = []  # the sections whose classes travel as files
        self.data: dict[str, Files] = {node: {} for node in job.graph.nodes}
        if script:
            self._copy_script(script, out)
        elif job.problem:
            self._copy_problem(job.problem)
        else:
            raise BadInput(
                f"{job.path} has no `problem`; if its nodes are a script, end the command with "
                "`-- python train.py`"
            )
        self._copy_classes(Classes(job))
        self._certs = (job.tls if isinstance(job.tls, Path) else out / "certs") if tls else None
        if self._certs:
            make_certificates(self._certs, job.graph.nodes, DEFAULT_DAYS)

    @property
    def requirements(self) -> list[str]:
        """A version that is listed wins over the one that is installed here."""
        listed = set(map(package_in, self.listed))
        return self.listed + [each for each in self._of_classes if package_in(each) not in listed]

    def settings(self, topology: Topology, data_folder: str = "") -> Files:
        """The same for all nodes."""
        paths = {f"problem.{key}": data_folder + path for key, path in self._paths.items()}
        paths |= {f"{section}.folder": data_folder + _CODE for section in self._with_code}
        return {
            "job.yaml": rewrite_job(self.job, Path(), self._changes | paths).encode(),
            "topology.yaml": to_yaml(describe_topology(topology)).encode(),
        }

    def keys(self, node: str) -> Files:
        if not self._certs:
            return {}
        identity = read_identity(self._certs, node)
        paths = (authority_file(Path("certs")), *node_files(Path("certs"), node))
        return dict(zip(map(str, paths), vars(identity).values(), strict=True))

    def whole(self, node: str, topology: Topology) -> Files:
        return self.settings(topology) | self.keys(node) | self.data[node]

    def arguments(self, node: str, folder: str, out: str, script_folder: str = "") -> list[str]:
        """For `cednode run` or `cednode keep`, with the job in that folder."""
        own = [f"{folder}/job.yaml", f"--node={node}", f"--out={out}"]
        if not self.script:
            return own
        return [*own, f"--files={script_folder or folder}/{FOLDER}", "--", *self.script.command]

    def _copy_script(self, script: Script, out: Path) -> None:
        secret = [
            out.resolve(),
            *([self.job.tls.resolve()] if isinstance(self.job.tls, Path) else []),
        ]
        self._changes["problem"] = None
        for pattern in sorted(script.paths):
            absent = []
            for node, files in self.data.items():
                path = path_for(pattern, node)
                if any(
                    path.resolve().is_relative_to(each) or each.is_relative_to(path.resolve())
                    for each in secret
                ):
                    raise BadInput(f"{path} would give each node the others' keys; name less")
                if path.exists():
                    files |= self._contents(path, f"{FOLDER}/{path}")
                else:
                    absent.append(node)
            if absent:
                log.warning("%s is not on this machine for %s", pattern, listing(absent))

    def _copy_problem(self, spec: ProblemSpec | CustomSpec) -> None:
        if isinstance(spec, ProblemSpec) and spec.is_split:
            self._deal_rows(spec)
        elif isinstance(spec, ProblemSpec):
            self._copy_rows(spec)
        else:
            self._copy("data", spec.data)
        self._copy("start", spec.start)
        if isinstance(spec, CustomSpec):
            self._copy_code(spec)
        starts = (content[:4] for files in self.data.values() for content in files.values())
        sources = [
            s for s in (spec.data, getattr(spec, "test", None)) if isinstance(s, Path | tuple)
        ]
        suffixes = (entry.suffix for source in sources for entry in entries_of(source))
        if b"PAR1" in starts or ".parquet" in suffixes:
            self.listed.append("pyarrow")

    def _deal_rows(self, spec: ProblemSpec) -> None:
        """Splits the file here, so that no node holds another's rows."""
        for agent in Overview(self.job).agents:
            assert isinstance(agent.share, Rows) and isinstance(agent.objective, Supervised)
            layout, tables = agent.objective.encoding.layout, {"data": agent.share.table}
            if spec.test:
                purpose = Purpose("classes" if spec.classifies else "numbers", layout)
                tables["test"] = read_table(
                    source_for(spec.test, agent.node), spec.reading, purpose
                )
            for key, table in tables.items():
                suffix, content = write_table(table, layout)
                self._paths[key] = f"{key}/{NODE_PLACEHOLDER}{suffix}"
                self.data[agent.node][f"{key}/{agent.node}{suffix}"] = content
        keys = reading_keys(layout) | {"split": None, "samples": None}
        self._changes |= {f"problem.{key}": value for key, value in keys.items()}

    def _copy_rows(self, spec: ProblemSpec) -> None:
        nodes = self.job.graph.nodes
        for key, source in {"data": spec.data, "test": spec.test}.items():
            if not isinstance(source, Path | tuple):
                continue
            for node in nodes if key == "data" else ():
                require_own_files(source, node, nodes)
            paths = [path_for(source, node) for node in nodes] if isinstance(source, Path) else []
            if paths and not any(is_pattern(path) or path.is_dir() for path in paths):
                self._copy(key, source)
            else:
                self._copy_parts(key, source)

    def _copy_parts(self, key: str, source: Source) -> None:
        """Into a folder that gives the same rows in the same order."""
        self._paths[key] = f"{key}/{NODE_PLACEHOLDER}"
        absent = []
        for node, files in self.data.items():
            if not is_at_hand(own := source_for(source, node)) and is_private(source):
                absent.append(node)
                continue
            for number, (path, partitions) in enumerate(find_files(own)):
                name = Path(key, node, str(number), *partitions, path.name.lstrip("._") or "rows")
                files[str(name)] = self._contents(path, "")[""]
        self._warn_of_absent(key, absent)

    def _copy(self, key: str, pattern: object) -> None:
        if not isinstance(pattern, Path):
            return
        suffix = "".join(re.findall(r"\.[A-Za-z0-9]+", "".join(pattern.suffixes[-2:])))
        self._paths[key] = f"{key}/{NODE_PLACEHOLDER}{suffix}"
        absent = []
        for node, files in self.data.items():
            if (path := path_for(pattern, node)) != pattern and not path.exists():
                absent.append(node)
            else:
                files |= self._contents(path, f"{key}/{node}{suffix}")
        self._warn_of_absent(key, absent)

    def _warn_of_absent(self, key: str, absent: list[str]) -> None:
        if absent:
            log.warning(
                "problem.%s is not on this machine for %s; put it in each one's folder as %s",
                key,
                listing(absent),
                self._paths[key],
            )

    def _copy_code(self, spec: CustomSpec) -> None:
        """The factory's module or package, unless it is an installed one."""
        top = re.split("[.:]", spec.kind)[0]
        self._paths["folder"] = _CODE
        for path in filter(Path.exists, [spec.folder / f"{top}.py", spec.folder / top]):
            for files in self.data.values():
                files |= self._contents(path, f"{_CODE}/{path.name}")

    def _copy_classes(self, classes: Classes) -> None:
        self._changes |= {f"{key}.{NAME_KEYS[key]}": path for key, path in classes.copied.items()}
        self._with_code += classes.copied
        self._of_classes = classes.packages
        for path in classes.files:
            for files in self.data.values():
                files |= self._contents(path, f"{_CODE}/{path.name}")


def _contents(path: Path, name: str) -> Mapping[str, bytes]:
    if not path.is_dir():
        with open_bytes(path):  # for its message, if the file cannot be read
            return {name: path.read_bytes()}
    inner = (
        each
        for each in sorted(path.rglob("*"))
        if each.is_file() and "__pycache__" not in each.parts
    )
    return {f"{name}/{each.relative_to(path)}": each.read_bytes() for each in inner}


def script_environment(home: str) -> dict[str, str]:
    """Libraries keep caches at home, and PyTorch wants a user's name."""
    return {"HOME": home, "USER": "cednode", "PYTHONUNBUFFERED": "1"}
