import shutil
from pathlib import Path

import pytest
from support import LEVEL, ROOT

import distlineage as dl

HEAD = """
import math
from dataclasses import replace
from scipy import special, stats
from scipy.special import gammaln
from drifting_level import model as base

def helper(miss):
    return stats.t.logpdf(miss, 4)

"""


def loglik_of(folder, density):
    Path(folder).mkdir(parents=True, exist_ok=True)
    shutil.copy(ROOT / "examples/drifting_level.py", folder)
    Path(folder, "own.py").write_text(
        f"{HEAD}model = replace(base, exact=None, log_density=lambda y, x, p: {density})"
    )
    Path("run.toml").write_text(f'[model]\nname = "{folder}/own.py:model"')
    data = {"data.path": str(ROOT / "examples/data/level.csv"), "parameters": LEVEL}
    return dl.loglik(dl.read_run("run.toml", data))


@pytest.mark.parametrize(
    ("folder", "density", "line", "named"),
    [
        ("distlineage/tests", "stats.norm.logpdf(y, x)", 11, "`scipy.stats.norm` is not"),
        ("numba/models", "helper(y - x)", 9, "`scipy.stats.t` is not"),
        ("site-packages/own", "special.gammaln(y)", 11, "`scipy.special.gammaln` is not"),
        ("own", "gammaln(y)", 11, "`gammaln` is not"),
        ("own", "math.log(2.0, 3.0)", 11, "math.log(2.0, 3.0)"),
    ],
)
def test_the_line_and_the_call_are_named_whatever_the_folder_is(folder, density, line, named):
    with pytest.raises(dl.InputError) as caught:
        loglik_of(folder, density)
    message = str(caught.value)
    assert f"{Path(folder, 'own.py').resolve()}, line {line} " in message and named in message
    assert "vector_loop" not in message


def test_a_mistake_in_a_package_beside_the_model_is_placed_there():
    Path("own/parts").mkdir(parents=True)
    Path("own/parts/noise.py").write_text("def density(p):\n    return p.nose")
    with pytest.raises(dl.InputError, match=r"noise.py, line 2: there is no parameter 'nose'"):
        loglik_of("own", "__import__('parts.noise').noise.density(p)")


def test_a_users_function_is_tried_out_whatever_its_module_is_called():
    scope = {"__name__": "distlineage.tests.own"}
    exec("def wrong(x, p): return x", scope)
    with pytest.raises(dl.InputError, match="must be a plain function"):
        dl.Kinetics("own", {"k": 1.0}, ("x",), scope["wrong"], scope["wrong"])
