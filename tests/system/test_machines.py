"""A full disk, no home folder, and no JAX. Each needs a process of its own."""

import os
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
FIT = """
import ppci_nb as ppci
study = ppci.datasets.simulate(n=300, m=600)
def fit(**options):
    question = {"outcome": "y", "estimand": ppci.ATE("d"), "folds": 2}
    return ppci.estimate(study.data, study.unlabeled, **question, **options)
def refusal(action):
    try:
        action()
    except ppci.InputError as error:
        return str(error)
    raise AssertionError("it was not refused")
"""
posix = pytest.mark.skipif(os.name != "posix", reason="it sets limits and folders of POSIX")


def run(folder, *parts, **environment):
    code = "\n".join(map(textwrap.dedent, parts))
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    finished = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr[-3000:]


@posix
def test_a_full_disk_is_an_error_and_leaves_earlier_files_whole(tmp_path):
    script = """
        import gc, os, pathlib, resource
        from ppci_nb.io.writing import write_table
        result = fit(regression="linear", riesz="linear")
        table = lambda path: write_table(study.data, path)
        writers = {"fit.nc": result.save, "rows.csv": table, "rows.parquet": table}
        for name, write in writers.items():
            write(name)
        whole = {name: pathlib.Path(name).read_bytes() for name in writers}
        for name, write in writers.items():
            for share in (0.9, 0.5, 0.1, 0):
                room = int(share * len(whole[name]))
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
                assert "Free some space" in refusal(lambda: write(name))
                gc.collect()
        assert {name: pathlib.Path(name).read_bytes() for name in os.listdir()} == whole
        assert ppci.load("fit.nc").estimate == result.estimate
    """
    run(tmp_path, FIT, script)


@posix
@pytest.mark.arviz
def test_the_report_and_the_draws_need_no_home_folder(tmp_path):
    (home := tmp_path / "a file").touch()  # nothing can be made under it, even by root
    script = """
        import os, sys
        result = fit(regression="linear")
        assert "<img" in result.to_html() and result.diagnostics["pareto_k"] is not None
        assert "arviz" not in sys.modules
        assert result.to_arviz().posterior["theta"].size == 4000
        assert os.environ["XDG_CACHE_HOME"] == os.environ["HOME"]
    """
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], str(home))
    run(tmp_path, FIT, script, MPLCONFIGDIR="", **folders)


def test_without_jax_the_default_path_runs_and_the_rest_says_why_not(tmp_path):
    hide = """
        import sys
        from importlib.machinery import PathFinder
        class WithoutJax(PathFinder):
            @classmethod
            def find_spec(cls, name, *place):
                hidden = name in ("jax", "jaxlib", "numpyro", "optax")
                return None if hidden else super().find_spec(name, *place)
        sys.meta_path[sys.meta_path.index(PathFinder)] = WithoutJax
    """
    script = """
        result = fit()
        assert abs(result.estimate - study.truth) < 4 * result.se
        assert "<img" in result.to_html()
        for needs_jax in (
            lambda: fit(regression="bayes"),
            lambda: fit(regression="neural"),
            lambda: fit(regression="linear", riesz="neural"),
            lambda: ppci.losses.Generator(lambda weight: weight**2),
        ):
            assert "needs JAX" in refusal(needs_jax)
    """
    run(tmp_path, hide, FIT, script)


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("darwin", "x86_64", False),
        ("darwin", "arm64", True),
        ("linux", "x86_64", True),
        ("win32", "AMD64", True),
    ],
)
def test_jax_is_required_where_it_has_a_wheel(system, machine, has_wheel):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    place = {"sys_platform": system, "platform_machine": machine}
    required = {
        need.name
        for need in map(Requirement, project["dependencies"])
        if need.marker is None or need.marker.evaluate(place)
    }
    assert {name in required for name in ("jax", "numpyro", "optax")} == {has_wheel}
