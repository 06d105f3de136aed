"""The package works away from its checkout. Nothing is downloaded: the dependencies are those at hand."""

import shutil
import subprocess
import zipfile

import pytest

import lightning_gamedyn as gd

SOURCES = ("lightning_gamedyn", "configs", "callbacks")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--disable-pip-version-check")
WHICH_COPY = "import lightning_gamedyn, atexit; atexit.register(print, lightning_gamedyn.__file__)\n"


@pytest.fixture
def source(tmp_path, checkout):
    """A copy of the checkout, since building writes into the source tree."""
    copy = tmp_path / "source"
    for name in SOURCES:
        shutil.copytree(checkout / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(checkout / name, copy)
    return copy


def check_installed(python, tmp_path, requirement, *flags):
    site, work, home = (tmp_path / name for name in ("site", "work", "home"))
    python("-m", "pip", "install", *OFFLINE, "--target", site, requirement, cwd=tmp_path).ok()
    shutil.rmtree(tmp_path / "source")
    work.mkdir()
    home.mkdir()
    script = f"{WHICH_COPY}import runpy; runpy.run_path({str(site / 'bin/gamedyn')!r}, run_name='__main__')"
    places = {"HOME": home, "XDG_CACHE_HOME": home, "XDG_CONFIG_HOME": home, "XDG_DATA_HOME": home}
    env = places | {"PYTHONPATH": site, "MPLCONFIGDIR": tmp_path / "matplotlib"}
    result = python("-c", script, "fit", *flags, "--model.t_end", 0.1, cwd=work, env=env).ok()

    assert result.out.splitlines()[-1] == str(site / "lightning_gamedyn/__init__.py")
    (run,) = work.glob("runs/*")
    assert gd.load(run).t_end == 0.1
    assert list(home.iterdir()) == [] and list(work.iterdir()) == [work / "runs"]
    # Nothing but the bar: no tips, summaries or warnings of the libraries.
    assert all(line.startswith("t = ") for line in result.err.splitlines() if line.strip()), result.err
    return run


def test_a_wheel(python, source, tmp_path):
    files = [
        path.relative_to(source) for name in SOURCES for path in (source / name).rglob("*") if path.is_file()
    ]
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, cwd=source).ok()
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        held = {name.replace("lightning_gamedyn/shipped_", "") for name in archive.namelist()}
    assert {path.as_posix() for path in files} <= held

    run = check_installed(python, tmp_path, wheel, "--config", "kopel_2")
    assert (run / "report.html").exists() and len(list(run.glob("wandb/offline-run-*"))) == 1


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url(python, source, tmp_path):
    who = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", "All"]):
        subprocess.run(["git", *command], cwd=source, check=True)
    check_installed(python, tmp_path, f"git+{source.as_uri()}", "--config", "rotation", "--config", "minimal")
