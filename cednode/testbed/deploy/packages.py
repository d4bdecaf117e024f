"""The packages that a user's code needs on the nodes, as lines of a requirements file."""

import logging
import re
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from cednode.errors import BadInput, listing, quoted
from cednode.testbed.deploy.code import Code
from cednode.text import open_text

log = logging.getLogger(__name__)

_ITSELF = re.compile(r"cednode(?![\w.-])\s*(?:\[(.*?)\])?", re.IGNORECASE)
_LOCAL = re.compile(r"-[rce]\b|--(?:requirement|constraint|editable)|[./~]")

_LIGHTNING = "lightning|pytorch_lightning"

# What a library imports for some of its features, and does not install.
# Each row has the library, the names in the code that use the feature, and its packages.
_FEATURES = [
    ("cednode.torch", ".*", ["torch"]),
    ("transformers", r"\w*Trainer|\w*TrainingArguments|device_map", ["accelerate", "torch"]),
    ("transformers", "apply_chat_template", ["jinja2"]),
    ("transformers", r"\w*ImageProcessor\w*", ["pillow"]),
    ("sentence_transformers", r"\w*Trainer", ["accelerate", "datasets"]),
    ("torch.utils.tensorboard", ".*", ["tensorboard"]),
    (_LIGHTNING, "TensorBoardLogger", ["tensorboard"]),
    (_LIGHTNING, "WandbLogger", ["wandb"]),
    (_LIGHTNING, "MLFlowLogger", ["mlflow"]),
    (_LIGHTNING, "LightningCLI", ["jsonargparse[signatures]"]),
    ("pandas", "(read|to)_(parquet|feather|orc)", ["pyarrow"]),
    ("pandas", "(read|to)_excel|ExcelFile|ExcelWriter", ["openpyxl"]),
    ("pandas", "(read|to)_hdf|HDFStore", ["tables"]),
    ("pandas", "to_markdown", ["tabulate"]),
    ("sklearn", "as_frame|fetch_openml", ["pandas"]),
]

# What a library takes if a model or a file calls for it, which the code does not show.
# The nodes get those that are installed here.
_OPTIONAL = {
    "transformers": ["torch", "torchvision", "pillow", "sentencepiece", "tiktoken", "timm", "peft"],
    "datasets": ["pillow", "soundfile", "torchcodec", "zstandard"],
    "torchaudio": ["soundfile", "torchcodec"],
    "pandas": ["xlrd", "zstandard"],
}


def listed_packages(path: Path) -> list[str]:
    with open_text(path) as file:
        lines = [
            re.sub(r"(^|\s)#.*", "", line).strip()
            for line in file.read().replace("\\\n", " ").splitlines()
        ]
    needs: list[str] = []
    for line in filter(None, lines):
        if match := _ITSELF.match(line):  # the nodes get the very cednode that is running
            needs += _of_extras(re.findall(r"[\w-]+", (match[1] or "").lower()))
        elif _LOCAL.match(line):
            raise BadInput(f"{path}: {quoted(line)} names a file; list the packages themselves")
        else:
            needs.append(line)
    return needs


def package_in(requirement: str) -> str:
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def used_packages(code: Code) -> list[str]:
    """At the versions that are here."""
    imports = code.foreign_imports
    packages = {*_providers(imports), *_with_programs(code.shell_words)} - {"cednode"}

    def is_imported(library: str) -> bool:
        return any(re.match(rf"({library})\b", name) for name in imports)

    for library, names, needs in _FEATURES:
        if is_imported(library) and any(re.fullmatch(names, name) for name in code.names):
            packages.update(needs)
    for library in filter(is_imported, _OPTIONAL):
        packages.update(filter(_pin, _OPTIONAL[library]))
    distinct = {package.lower(): package for package in sorted(packages)}
    return [package + _pin(package) for _, package in sorted(distinct.items())]


def _of_extras(extras: list[str]) -> Iterator[str]:
    for need in metadata.requires("cednode") or ():
        match = re.fullmatch(r"([\w.-]+).*; extra == .(.*).", need)
        if match and match[2] in extras:
            yield match[1]


def _providers(imports: set[str]) -> Iterator[str]:
    providers = {**metadata.packages_distributions(), "cednode": ["cednode"]}
    if unknown := sorted({name.partition(".")[0] for name in imports} - providers.keys()):
        log.warning("no package here provides %s; name it in a requirements.txt", listing(unknown))
    for name in imports:
        match sorted(set(providers.get(name.partition(".")[0], []))):
            case [package]:
                yield package
            case [*sharing] if sharing:  # a namespace, such as google
                yield max(sharing, key=lambda package: _depth_provided(package, name))


def _depth_provided(package: str, module: str) -> int:
    """How many parts of a dotted name lead to files of the package."""
    parts = tuple(module.split("."))
    paths = [(*file.parts[:-1], file.name.split(".")[0]) for file in metadata.files(package) or ()]
    return sum(any(path[:n] == parts[:n] for path in paths) for n in range(1, len(parts) + 1))


def _with_programs(words: set[str]) -> Iterator[str]:
    """Those that install a command of one of these names, such as torchrun."""
    for program in metadata.entry_points(group="console_scripts"):
        if program.name in words and program.dist:
            yield program.dist.name


def _pin(package: str) -> str:
    """Empty if it is not installed."""
    try:
        return "==" + metadata.version(package.partition("[")[0]).partition("+")[0]
    except metadata.PackageNotFoundError:
        return ""
