"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pickfreeze

ROOT = Path(pickfreeze.__file__).parent
MAY_IMPORT = {
    "_formulas": set(),
    "_models": set(),
    "_execution": set(),
    "_control": {"_formulas", "_models"},
    "_results": {"_formulas"},
    "problems": {"_models"},
}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_run_one_way(part):
    imported = set()
    for path in (ROOT / part).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                imported.add(node.module.split(".")[0])
    assert imported - {"_checks", "_threads", "_types", "_warnings"} <= MAY_IMPORT[part]


def test_importing_loads_neither_matplotlib_nor_dask():
    code = "import sys, pickfreeze; print({'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
