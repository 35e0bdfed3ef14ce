"""Every example in the README and the manual runs."""

import re
import shlex
import subprocess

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
SLOW = {"choosing.md", "gallery.md", "invariants.md", "large-runs.md", "results.md", "spaces.md"}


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
            plt.close("all")
            continue
        for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            # Installing, which .ci/run does, is the one thing that is not repeated here.
            assert program == "pip" or (program == "hbvm" and main(words) == 0)
    plt.close("all")


def test_the_gallery_shows_every_problem():
    shown = [re.search(r'get\(\s*"(.*?)"', code)[1] for _, code in EXAMPLES["gallery.md"]]
    assert sorted(shown) == sorted(hb.problems.names())


def test_the_slurm_script_starts_the_example():
    (script,) = re.findall(
        r"```bash\n(.*?)```", (ROOT / "docs/large-runs.md").read_text(), re.DOTALL
    )
    srun = 'srun() { echo "$POINTS $*"; }\n'
    started = subprocess.run(
        ["bash", "-ec", srun + script], capture_output=True, text=True, check=True
    )
    assert started.stdout == "1024 python bubble.py\n"
