"""Every example in the README and the manual runs."""

import os
import re
import shlex
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import hbvm_jax as hb
from hbvm_jax.cli import main
from tests.helpers import ROOT

EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL))
}
GALLERY = EXAMPLES.pop("gallery.md")
SLOW = {"choosing.md", "invariants.md", "large-runs.md", "results.md", "spaces.md"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in EXAMPLES]
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {} if page in ("README.md", "index.md") else {"jax": jax, "jnp": jnp, "hb": hb}
    for language, code in EXAMPLES[page]:
        if language == "python":
            with jax.numpy_rank_promotion("allow"):
                exec(compile(code, page, "exec"), names)
            continue
        for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            assert program == "hbvm"
            assert main(words) == 0
    plt.close("all")


def test_the_gallery_shows_every_problem():
    shown = [re.search(r'get\(\s*"(.*?)"', code)[1] for _, code in GALLERY]
    assert sorted(shown) == sorted(hb.problems.names())


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_gallery_draws_every_picture_without_a_warning(tmp_path):
    # These runs are long enough to repay the compiler's optimisations.
    settings = {"HBVM_OUT": str(tmp_path), "JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    command = [sys.executable, "-W", "error", "-m", "experiments.gallery"]
    subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=True)
    drawn = {path.name for path in tmp_path.iterdir()}
    assert drawn == {f"gallery-{name}.png" for name in hb.problems.names()}


def test_the_slurm_script_starts_the_example():
    (script,) = re.findall(
        r"```bash\n(.*?)```", (ROOT / "docs/large-runs.md").read_text(), re.DOTALL
    )
    srun = 'srun() { echo "$POINTS $*"; }\n'
    started = subprocess.run(
        ["bash", "-ec", srun + script], capture_output=True, text=True, check=True
    )
    assert started.stdout == "1024 python bubble.py\n"
