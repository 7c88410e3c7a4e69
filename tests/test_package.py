"""The manual's code, the examples, and the shape of the package."""

import ast
import doctest
import graphlib
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure

import cyem

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "paper_figures/README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(file.stem for file in ROOT.glob("examples/[a-z]*.py"))
PUBLIC = {
    **{name: getattr(cyem, name) for name in cyem.__all__},
    **{f"theory.{name}": getattr(cyem.theory, name) for name in cyem.theory.__all__},
    "paper.case": cyem.paper.case,
}

# A module may import only from its own layer and from those before it.
LAYERS = [
    "_version _kernels",
    "_support",
    "_streams",
    "_ir",
    "_model theory",
    "_step",
    "_frontend",
    "_codegen",
    "_runtime paper",
    "_analysis",
    "_montecarlo",
    "_distributed",
    "_api",
    "__init__",
]


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.exists() and code_in(page)], ids=lambda p: p.name
)
def test_the_manuals_code_runs_without_warnings(page, python, tmp_path):
    (tmp_path / "page.py").write_text(code_in(page))
    done = python("import runpy; runpy.run_path('page.py', run_name='__main__')")
    assert "Warning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def coloured_pixels(path):
    """Axes, ticks and labels are grey, so these are data."""
    return int((np.ptp(matplotlib.image.imread(path)[..., :3], axis=2) > 0.2).sum())


def test_an_empty_plot_has_no_coloured_pixels(tmp_path):
    figure = Figure()
    figure.subplots().set(title="a title", xlabel="a label")
    figure.savefig(tmp_path / "empty.png")
    assert coloured_pixels(tmp_path / "empty.png") == 0


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_draw_on_compiled_kernels(name, python, tmp_path):
    done = python(f"import runpy; runpy.run_module('examples.{name}', run_name='__main__')")
    assert "Warning" not in done.stderr
    assert coloured_pixels(tmp_path / f"{name}.png") > 500
    assert f"(gallery/{name}.png)" in (ROOT / "docs/gallery.md").read_text()


@pytest.mark.parametrize("name", [name for name in PUBLIC if callable(PUBLIC[name])])
def test_public_names_are_documented(name):
    item = PUBLIC[name]
    assert f"`{name}" in (ROOT / "docs/api.md").read_text()
    if inspect.isfunction(item):
        headings = re.findall(r"^([\w, ]+?)(?: : .*)?\n    \S", inspect.getdoc(item), re.MULTILINE)
        described = {name for heading in headings for name in heading.split(", ")}
        assert set(inspect.signature(item).parameters) <= described
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, {item.__name__: item}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_is_up_to_date():
    page = runpy.run_path(str(ROOT / "docs/write_api.py"))["page"]
    assert (ROOT / "docs/api.md").read_text() == page(), "run make manual"


def test_import_is_light(python):
    loaded = python("import sys, cyem; print(*sys.modules)").stdout.split()
    heavy = {"scipy", "matplotlib", "distributed", "tqdm", "psutil", "cloudpickle", "cyem._codegen"}
    assert not heavy & set(loaded)


def test_imports_run_one_way():
    rank = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for file in (ROOT / "cyem").rglob("*.py"):
        own = rank[file.relative_to(ROOT / "cyem").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    package, part = f"{node.module}.{alias.name}".split(".")[:2]
                    assert package not in ("experiments", "benchmarks")
                    assert package != "cyem" or rank[part] <= own, (file, part)


def imports_of(file, modules):
    for node in ast.walk(ast.parse(file.read_text())):
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in modules else node.module


def test_no_imports_run_in_a_cycle():
    """Those within functions and those for type checkers count too."""
    modules = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "cyem").rglob("*.py")
    }
    needs = {name: set(imports_of(file, modules)) - {name} for name, file in modules.items()}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= len(modules)
