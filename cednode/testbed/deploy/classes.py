"""What the nodes need to import a job's own method and compressor."""

import sys
from importlib import metadata
from pathlib import Path

from cednode.compress import COMPRESSORS
from cednode.job import Job
from cednode.methods import METHODS
from cednode.testbed.deploy.code import Code
from cednode.testbed.deploy.packages import package_in, used_packages


class Classes:
    """A package from an index is installed on the nodes. Any other is copied, as pip cannot."""

    def __init__(self, job: Job) -> None:
        paths = {
            "method": METHODS.paths.get(job.method.name),
            "compression": COMPRESSORS.paths.get(job.compression.kind),
        }
        self.copied: dict[str, str] = {}  # module:class, by section
        code, released = Code(), set()
        for section, path in paths.items():
            if not path or (top := path.partition(":")[0].partition(".")[0]) == "cednode":
                continue
            module = sys.modules[top]
            places = [Path(each) for each in getattr(module, "__path__", [module.__file__ or ""])]
            if release := _release(top, places[0]):
                released.add(release)
                continue
            self.copied[section] = path
            for place in places:
                code.add(place)
        code.homes += [folder.resolve() for folder in job.code_folders.values()]
        if code.homes:
            code.follow_imports()
        self.files = sorted(code.files)
        used = used_packages(code) if self.files else []
        # NumPy comes with cednode.
        self.packages = sorted(released | {p for p in used if package_in(p) != "numpy"})


def _release(module: str, place: Path) -> str | None:
    """The requirement for the package that this file or folder came with, if from an index."""
    for name in metadata.packages_distributions().get(module, ()):
        package = metadata.distribution(name)
        is_from_index = package.read_text("INSTALLER") and not package.read_text("direct_url.json")
        if is_from_index and Path(str(package.locate_file(place.name))) == place:
            return f"{package.name}=={package.version}"
    return None
