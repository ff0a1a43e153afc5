"""The examples run, and the imports run one way."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT, noise, python
from servers import url

LAYERS = ["ring", "engine", "codecs", "shards", "targets", "loose", "store", "simulation", "cli"]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return "\n".join(found)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/plugins.md"])
def test_python_examples_run(tmp_path, page):
    python(blocks(page, "python"), cwd=tmp_path)


def test_the_guide_runs(tmp_path):
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = blocks("docs/guide.md", "sh").replace(" && ", "\n")
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, check=True)


def test_the_demo_takes_a_file(tmp_path):
    (path := tmp_path / "my file").write_bytes(noise(100_000))
    said = subprocess.check_output([sys.executable, ROOT / "examples" / "demo.py", path], text=True)
    assert said.count("Deleted") == 2 and said.endswith("identical.\n")


@pytest.mark.parametrize(
    "example",
    sorted({*ROOT.glob("examples/*.py")} - {ROOT / "examples/demo.py"}),
    ids=lambda path: path.name,
)
def test_the_other_examples_run(example, s3, prefix):
    said = subprocess.check_output([sys.executable, example, url(s3.port, prefix)], text=True)
    assert said.endswith(": True\n")


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_those_below_it(layer):
    above = set(LAYERS[LAYERS.index(layer) + 1 :])
    paths = list((ROOT / "src" / "fountainstore" / layer).glob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fountainstore."):
                assert node.module.split(".")[1] not in above, f"{path} imports {node.module}"
