"""A deployed script finds its packages, and the programs that it starts."""

import base64
import re
import shlex
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import yaml

from tests.support import cednode, refusal, write_job


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The current folder, in an environment that has only cednode and what a test installs."""
    (site := tmp_path / "site").mkdir()
    own = metadata.distribution("cednode")
    everywhere = metadata.Distribution.discover

    def discover(**where):
        is_own = where.get("name") == "cednode"
        return iter([own]) if is_own else everywhere(**where, path=[str(site)])

    monkeypatch.setattr(metadata.Distribution, "discover", discover)
    monkeypatch.chdir(tmp_path)
    write_job(tmp_path, problem=None)
    return tmp_path


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def install(name, module=None, command=None):
    folder, module = f"site/{name.replace('-', '_')}-1.0.dist-info", module or name
    files = {
        f"site/{module}/__init__.py": "",
        f"{folder}/METADATA": f"Name: {name}\nVersion: 1.0\n",
        f"{folder}/RECORD": f"{module}/__init__.py,,\n",
        f"{folder}/entry_points.txt": f"[console_scripts]\n{command} = a:b\n" if command else "",
    }
    write(files)


def deployed(*arguments):
    """A node's folder."""
    cednode("deploy", "systemd", "job.yaml", "--out", "out", "--no-tls", *arguments)
    return Path("out/nodes/node-n0").absolute()


def packages(*arguments):
    listed = deployed(*arguments) / "requirements.txt"
    return listed.read_text().split() if listed.exists() else []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from transformers import Trainer", "accelerate==1.0 torch==1.0 transformers==1.0"),
        (
            "import transformers as t; t.Seq2SeqTrainingArguments('out')",
            "accelerate==1.0 torch==1.0 transformers==1.0",
        ),
        ("from transformers import AutoModel", "torch==1.0 transformers==1.0"),
        ("from cednode.torch import attach", "torch==1.0"),
        ("import cednode\nclass Trainer: pass\nTrainer()", ""),
        ("from torch.utils.tensorboard import SummaryWriter", "tensorboard torch==1.0"),
        ("import pandas as pd; pd.read_parquet('rows')", "pandas==1.0 pyarrow==1.0"),
        ("import pandas as pd; pd.read_csv('rows')", "pandas==1.0"),
        ("import importlib; importlib.import_module('pyarrow.csv')", "pyarrow==1.0"),
        ("from google.cloud import storage", "google-cloud-storage==1.0"),
        ("from google.cloud import bigquery", "google-cloud-bigquery==1.0"),
    ],
)
def test_a_script_gets_the_packages_that_it_needs_and_does_not_name(project, source, expected):
    for name in ("accelerate", "pandas", "pyarrow", "torch", "transformers"):
        install(name)
    for name in ("auth", "cloud/bigquery", "cloud/storage"):
        install(f"google-{name.replace('/', '-')}", f"google/{name}")
    write({"train.py": "import model", "model.py": source})
    assert packages("--", "python", "train.py") == expected.split()


def test_a_folder_of_data_does_not_hide_the_package_of_its_name(project):
    install("datasets")
    write({"train.py": "import datasets", "datasets/rows.csv": ""})
    assert packages("--file", "datasets", "--", "python", "train.py") == ["datasets==1.0"]


@pytest.mark.parametrize(
    "command",
    [
        "torchrun train.py",
        f"{Path(sys.executable).with_name('torchrun')} train.py",
        "python -m torch.distributed.run train.py",
        "sh run.sh",
        "sh -c 'torchrun train.py'",
    ],
)
def test_a_launcher_brings_its_package(project, command):
    install("torch", command="torchrun")
    write({"train.py": "", "run.sh": "torchrun train.py"})
    assert packages("--", *shlex.split(command)) == ["torch==1.0"]
    assert Path("out/nodes/node-n0/script/train.py").exists()
    assert sys.prefix not in Path("out/nodes/node-n0/cednode-node-n0.service").read_text()


def test_cednodes_extras_and_an_objectives_requirements_are_installed(project):
    write({"needs.txt": "cednode[parquet, plots]\nscipy\n"})
    write_job(project, problem={"kind": "own:make"})
    assert packages("--requirements", "needs.txt") == ["pyarrow", "matplotlib", "scipy"]


SHELL_PROJECT = {
    "run.sh": "#!/bin/sh\nset -e # not unused.py\n./tools/prepare n1.csv && ./true\n"
    '. "$PWD/env.sh"\nexec python src/train.py\n',
    "tools/prepare": '#!/bin/sh\nexec python "$(dirname "$0")/clean.py"\n',
    "tools/clean.py": "print('cleaned')",
    "env.sh": "export RATE=3",
    "src/train.py": "import os, model; print(model.SIZE * int(os.environ['RATE']))",
    "src/model.py": "SIZE = 2",
    "unused.py": "",
    "n1.csv": "",
}


@pytest.fixture
def shell_script(project):
    write(SHELL_PROJECT)
    shutil.copy(shutil.which("true"), project)
    return "--file", "true", "--", project / "run.sh"


def output_of(command, files, path):
    assert not {"unused.py", "n1.csv"} & {each.name for each in files.iterdir()}
    return subprocess.check_output(command, cwd=files, env={"PATH": path}, text=True).split()


def test_a_shell_script_runs_from_a_kubernetes_secret(shell_script):
    cednode("deploy", "kubernetes", "job.yaml", "--out", "out", *shell_script)
    secret, *_, job = yaml.safe_load_all(Path("out/nodes/node-n0.yaml").read_text())
    pod = job["spec"]["template"]["spec"]
    volume, arguments = pod["volumes"][0]["secret"], pod["containers"][0]["args"]
    for item in volume["items"]:
        (path := Path("job", item["path"])).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(secret["data"][item["key"]]))
        path.chmod(item.get("mode", volume["defaultMode"]))
    assert [key.stat().st_mode & 0o777 for key in Path("job").rglob("*.key")] == [0o440]
    path = f"{Path(sys.executable).parent}:/usr/bin:/bin"
    assert output_of(arguments[-1:], Path("job/script"), path) == ["cleaned", "6"]


def test_a_shell_script_under_systemd_finds_the_python_beside_cednode(shell_script):
    folder = deployed("--executable", "/opt/100% own/bin/cednode", *shell_script)
    unit = (folder / "cednode-node-n0.service").read_text()
    (path,) = re.findall(r'^Environment=.*"PATH=/opt/100%% own/bin:(.*)"$', unit, re.MULTILINE)
    assert " -- ./run.sh\n" in unit
    path = f"{Path(sys.executable).parent}:{path}"
    assert output_of(["./run.sh"], folder / "script", path) == ["cleaned", "6"]


@pytest.mark.parametrize(
    ("program", "words"), [("./run.sh", "#!/bin/sh"), ("./no", "no such file")]
)
def test_a_program_that_could_not_start_is_refused(project, program, words):
    write({"run.sh": "python train.py"})
    assert words in refusal("deploy", "kubernetes", "job.yaml", "--out", "out", "--", program)
