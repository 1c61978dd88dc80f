"""Imports run one way, and importing the package stays light."""

import ast
import collections
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pickfreeze

ROOT = Path(pickfreeze.__file__).parent
SHARED = {"_checks", "_frames", "_labels", "_threads", "_types", "_warnings"}
MAY_IMPORT = {
    "_formulas": set(),
    "_models": set(),
    "_execution": set(),
    "_designs": {"_models"},
    "_tables": {"_models", "_designs"},
    "_surrogates": {"_models", "_designs"},
    "_control": {"_models", "_formulas", "_designs", "_surrogates"},
    "_results": {"_formulas", "_models"},
    "_study": {"_models", "_designs", "_execution", "_formulas", "_results", "_tables"},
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
    assert imported - SHARED <= MAY_IMPORT[part]


def test_no_private_attribute_is_read_across_folders():
    """A private name belongs to the folders that define it."""
    owners, readers = collections.defaultdict(set), collections.defaultdict(set)
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(path.parent)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(path.parent)
            elif isinstance(node, ast.Attribute | ast.keyword):
                name = node.attr if isinstance(node, ast.Attribute) else node.arg or ""
                is_set = isinstance(getattr(node, "ctx", None), ast.Store)
                (owners if is_set else readers)[name].add(path.parent)
    readers.pop("_replace", None)  # a public method of named tuples
    private = [name for name in readers if re.fullmatch(r"_[a-z]\w*", name)]
    assert len(private) > 100
    assert [name for name in private if readers[name] - owners[name]] == []


def test_importing_loads_neither_matplotlib_nor_dask():
    code = "import sys, pickfreeze; print({'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
