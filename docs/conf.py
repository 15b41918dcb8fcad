"""Sphinx settings. From the repository's root: sphinx-build -W -c docs . build/site

The root is the source folder, so that a relative link means the same here as on a Git host.
"""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import hybrid_lchs as hl

project = "hybrid_lchs"
release = hl.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/guides/*.md", "docs/*.rst", "demos/*.ipynb"]
exclude_patterns = [".*", "build"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
highlight_language = "none"
smartquotes = False  # It would curl the primes in formulas.
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = project
html_show_copyright = False

FIGURES = ["magnitudes", "cutoffs", "queries", "hybrid_cost"]


def api_row(cls):
    """Return the first cell and the rest of the row of api.md that lists a class's members."""
    label = rf"`(hl\.|kernels\.)?{cls.__name__}[`(]"
    if issubclass(cls, hl.kernels.rule.Kernel):
        label = r"\b(a|any|each) kernel\b"
    page = Path(__file__).with_name("api.md").read_text("utf-8")
    rows = re.findall(r"^\|(.*?)\|(.*)", page, re.MULTILINE)
    return next((row for row in rows if re.search(label, row[0])), ("", ""))


def public_members(cls):
    """Return the members that api.md names for a class."""
    head, rest = api_row(cls)
    arguments = re.findall(r"\w+", head) if "those" in rest else []
    return {*re.findall(r"`([a-z]\w*)[`(]", rest), *arguments}


def is_result(cls):
    """Whether only the library makes this class, in which case api.md gives it no arguments."""
    return f"{cls.__name__}`" in api_row(cls)[0]


def attributes(docstring):
    """Return each entry of a docstring's Attributes section, with the names that it describes."""
    section = re.search(r"^Attributes:\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    found = re.findall(r"(    ([\w, ]+).*\n?(?:     .*\n?)*)", section[1] if section else "")
    return {entry: set(re.findall(r"\w+", names)) for entry, names in found}


def class_entry(path, cls):
    """Return the directive for a class, with the members that its docstring does not list."""
    names = public_members(cls).difference(*attributes(inspect.getdoc(cls)).values())
    lines = [f".. auto{'exception' if issubclass(cls, Exception) else 'class'}:: {path}"]
    for name in sorted(names | {"__call__"}):
        if name in dir(cls) and inspect.isroutine(getattr(cls, name)):
            kind = "property" if isinstance(getattr(cls, name), cached_property) else "method"
            lines += ["", f".. auto{kind}:: {name}"]
        elif isinstance(getattr(cls, name, None), property):
            lines += ["", f".. autoproperty:: {name}"]
        elif name in [*dir(cls), *cls.__annotations__] or f"self.{name}" in inspect.getsource(cls):
            lines += ["", f".. attribute:: {name}"]
    return "\n   ".join(lines) + "\n"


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
    sections = {
        "Functions": entries(project, [name for name in hl.__all__ if name[0].islower()]),
        "Classes": entries(project, [name for name in hl.__all__ if name[0].isupper()]),
        "Kernels": entries(f"{project}.kernels", hl.kernels.__all__),
        "Models": entries(f"{project}.models", hl.models.__all__),
        "Figures": entries(f"{project}.figures", FIGURES),
    }
    for title, directives in sections.items():
        source[0] += "\n".join(["", title, "-" * len(title), "", *directives])


def hide_constructor(app, what, name, value, options, signature, returns):
    """Show no arguments for a result, since its constructor is not public."""
    return ("", None) if what == "class" and is_result(value) else None


def hide_attributes(app, what, name, value, options, lines):
    """Drop from a result's Attributes section the entries that api.md does not name."""
    if what == "class" and is_result(value):
        docstring = "\n".join(lines)
        for entry, names in attributes(docstring).items():
            if not names & public_members(value):
                docstring = docstring.replace(entry, "")
        lines[:] = docstring.split("\n")


def setup(app):
    app.connect("source-read", fill_reference)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-docstring", hide_attributes, priority=400)  # Before napoleon.
