"""Sphinx settings. From the repository's root: sphinx-build -W -c docs . build/site

The root is the source folder, so that a relative link means the same here as on a Git host.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import hybrid_lchs as hl

project = "hybrid_lchs"
release = hl.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*.rst", "demos/*.ipynb"]
exclude_patterns = [".*", "build"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
highlight_language = "none"
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = project
html_show_copyright = False

# Types that are returned but not yet in `hl.__all__`: their modules, and their rows in api.md.
UNEXPORTED = {
    "Booking": ("results.resources", "plan.on(device)"),
    "CircuitResources": ("coherent", "circuit.resources"),
    "Comparison": ("results.estimate", "compare()"),
    "Gradient": ("results.gradient", "Gradient"),
    "Resources": ("results.resources", "plan.resources"),
    "Value": ("results.values", "norm_squared"),
}
FIGURES = ["magnitudes", "cutoffs", "queries", "hybrid_cost"]


def api_row(cls):
    """Return the first cell and the rest of the row of api.md that lists a class's members."""
    label = rf"`(hl\.|kernels\.)?{cls.__name__}[`(]"
    if cls.__name__ in UNEXPORTED:
        label += f"|`{re.escape(UNEXPORTED[cls.__name__][1])}`"
    if issubclass(cls, hl.kernels.rule.Kernel):
        label = r"\bkernel\b"
    page = Path(__file__).with_name("api.md").read_text("utf-8")
    rows = re.findall(r"^\|(.*?)\|(.*)", page, re.MULTILINE)
    return next((row for row in rows if re.search(label, row[0])), ("", ""))


def public_members(cls):
    """Return the members that api.md names for a class."""
    head, rest = api_row(cls)
    arguments = re.findall(r"\w+", head) if "those" in rest else []
    return {*re.findall(r"`([a-z]\w*)[`(]", rest), *arguments}


def class_entry(path, cls):
    """Return the directive for a class, with the members that its docstring does not list."""
    listed = re.findall(r"^    ([\w, ]+?)(?: \(.*\))?:", attributes(inspect.getdoc(cls)), re.M)
    names = public_members(cls) - set(re.findall(r"\w+", " ".join(listed)))
    names = {name for name in names if hasattr(cls, name) or name in cls.__annotations__}
    if "__call__" in dir(cls):
        names.add("__call__")
    options = f"   :members: {', '.join(sorted(names))}\n   :undoc-members:\n" if names else ""
    return f".. auto{'exception' if issubclass(cls, Exception) else 'class'}:: {path}\n{options}"


def attributes(docstring):
    """Return the body of a docstring's Attributes section."""
    found = re.search(r"^Attributes:\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def entries(module, names):
    """Return a directive for each function and class among a module's `names`."""
    found = []
    for name in names:
        path, value = f"{module}.{name}", getattr(import_module(module), name)
        if inspect.isclass(value):
            found.append(class_entry(path, value))
        elif callable(value):
            found.append(f".. autofunction:: {path}\n")
    return found


def fill_reference(app, page, source):
    """Append every public name to reference.rst."""
    if page != "docs/reference":
        return
    app.env.note_dependency(Path(__file__).with_name("api.md"))
    classes = entries(project, [name for name in hl.__all__ if name[0].isupper()])
    for name, (module, _) in UNEXPORTED.items():
        if name not in hl.__all__:
            classes += entries(f"{project}.{module}", [name])
    sections = {
        "Functions": entries(project, [name for name in hl.__all__ if name[0].islower()]),
        "Classes": classes,
        "Kernels": entries(f"{project}.kernels", hl.kernels.__all__),
        "Models": entries(f"{project}.models", hl.models.__all__),
        "Figures": entries(f"{project}.figures", FIGURES),
    }
    for title, directives in sections.items():
        source[0] += "\n".join(["", title, "-" * len(title), "", *directives])


def hide_constructor(app, what, name, value, options, signature, returns):
    """Show no arguments for a class that api.md names without any, since users do not make it."""
    if what == "class" and (
        value.__name__ in UNEXPORTED or f"{value.__name__}`" in api_row(value)[0]
    ):
        return "", None
    return None


def setup(app):
    app.connect("source-read", fill_reference)
    app.connect("autodoc-process-signature", hide_constructor)
