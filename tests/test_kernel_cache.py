"""A cached kernel is compiled again when anything that it uses has changed."""

import os
import shutil
import subprocess
import sys

from helpers import ROOT

KERNEL = """
from slscli.jit import kernel
from slscli.model import vectors as v3
from slscli.model.factor import FACTOR

@kernel
def probe(x):
    return FACTOR * v3.dot((x, 0.0, 0.0), (1.0, 0.0, 0.0))
"""


def test_an_edit_to_a_helper_or_a_constant_in_another_file_counts(tmp_path):
    shutil.copytree(ROOT / "slscli", "slscli", ignore=shutil.ignore_patterns("__pycache__"))
    model = tmp_path / "slscli/model"
    (model / "probe.py").write_text(KERNEL)
    (model / "factor.py").write_text("FACTOR = 1.0")

    def result():
        code = "from slscli.model.probe import probe; print(probe(2.0))"
        done = subprocess.run([sys.executable, "-Bc", code], capture_output=True, text=True)
        return float(done.stdout), "Compiling" in done.stderr

    assert [result(), result()] == [(2.0, True), (2.0, False)]
    helpers = (model / "vectors.py").read_text()
    (model / "vectors.py").write_text(helpers.replace("return a[0] * b[0]", "return -a[0] * b[0]"))
    assert result() == (-2.0, True)
    (model / "factor.py").write_text("FACTOR = 3.0")
    assert result() == (-6.0, True)


def test_the_process_that_shares_a_first_compilation_stays_within_its_arrays(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "slscli.solver.warm_up"]
    subprocess.run(command, env=os.environ | cache | {"NUMBA_BOUNDSCHECK": "1"}, check=True)
    assert {"_factor", "_predict"} <= {lock.stem for lock in tmp_path.rglob("*.lock")}
