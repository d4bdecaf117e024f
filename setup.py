"""The one build step that pyproject.toml cannot express."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithAssets(build_py):
    """Copies into the package what `cednode deploy` hands on: deploy/, and the kernel's sources.

    A link would not survive a zip file, or every clone.
    """

    def run(self) -> None:
        super().run()
        assets = Path(self.build_lib, "cednode/testbed/deploy/assets")
        for pattern in ("Dockerfile", "*.yml", "grafana/*/*"):
            for source in Path("deploy").glob(pattern):
                target = assets / source.relative_to("deploy")
                self.mkpath(str(target.parent))
                self.copy_file(str(source), str(target))
        for source in Path("cednode/kernel").glob("*.[ch]"):
            self.mkpath(str(Path(self.build_lib, source.parent)))
            self.copy_file(str(source), str(Path(self.build_lib, source)))


setup(cmdclass={"build_py": BuildWithAssets})
