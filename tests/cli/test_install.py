"""The product outside its checkout."""

import os
import shutil
import subprocess
import sys

from helpers import ROOT, TASKS, cli


def run(*command, cwd=None):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True, capture_output=True)


def installed(source, folder):
    flags = "--no-deps", "--no-build-isolation", "--no-compile", "--no-index"
    run(sys.executable, "-m", "pip", "install", *flags, "--target", folder, source)
    files = (path for path in (folder / "slscli").rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_a_wheel_and_a_git_url_install_the_same_working_product(tmp_path):
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=copy)
    files = installed(next((copy / "dist").glob("*.whl")), site)
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in ["init"], ["add", "."], [*author, "commit", "-m", "Copy"]:
        run("git", *step, cwd=copy)
    assert installed(f"git+{copy.as_uri()}", tmp_path / "from git") == files
    assert (site / "slscli/py.typed").exists()

    # Permissions do not stop root, so a file stands where each cache folder would go.
    for package in (site / "slscli").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    outside = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    where = [sys.executable, "-c", "import slscli; print(slscli.__file__)"]
    assert str(site) in subprocess.check_output(where, env=os.environ | outside, text=True)
    assert cli("new", "--from", "pick_and_place", **outside).returncode == 0
    first, second = (cli("solve", "task.yaml", **outside) for _ in range(2))
    assert first.returncode == second.returncode == 0
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr
    assert cli("visualize", "--html", "page.html", **outside).returncode == 0
    assert "cylinder stands" in cli("deploy", "--robot", "panda", **outside).stdout
    learning = "learn", "synthetic_bar", "--robot", "panda", "-o", "learnt.yaml"
    assert cli(*learning, **outside).returncode == 0
    assert all(cli("check", task.stem, **outside).returncode == 0 for task in TASKS)
