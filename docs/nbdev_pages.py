"""A Sphinx extension that turns nbdev notebooks into pages, and checks them."""

import ast
import json
import re
from importlib import import_module
from pathlib import Path

from cells import directives, is_shown, listing, markdown_cell, shown_cells
from docutils import nodes
from sphinx.util.logging import getLogger

logger = getLogger(__name__)

PACKAGE = "covnet"
MODULES = re.compile(r"<!-- modules: (.*) -->")
DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


def exported_module(text):
    """The module that a notebook's JSON exports to, or None."""
    match = re.search(r'"#\|\s*default_exp:? +([\w.]+)', text)
    return match and f"{PACKAGE}.{match[1]}"


def rst(text):
    return f"```{{eval-rst}}\n{text}\n```"


def entries(statements, module):
    """An autodoc directive for each public name that the statements define."""
    for node in statements:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        name = getattr(targets[0], "id", getattr(node, "name", ""))
        if isinstance(node, ast.AugAssign) or name not in import_module(module).__all__:
            continue
        if isinstance(node, ast.ClassDef):
            yield rst(f".. autoclass:: {name}\n   :members:")
        elif isinstance(node, ast.FunctionDef):
            yield rst(f".. autofunction:: {name}")
        else:
            yield rst(f".. py:data:: {name}")


def page_cells(cell, module):
    """What stands on the page for one cell of a notebook."""
    if cell["cell_type"] != "code":
        yield cell
    elif "default_exp" in directives(cell):
        yield markdown_cell(rst(f".. py:module:: {module}"), cell)
    elif directives(cell).keys() & {"export", "exporti"}:
        source = listing("".join(cell["source"]))
        statements = ast.parse(source).body
        if text := "\n\n".join(entries(statements, module)):
            yield markdown_cell(text, cell)
        if text or any(isinstance(node, DEFINITIONS) for node in statements):
            prompts = {"code_prompt_show": "Show the code", "code_prompt_hide": "Hide the code"}
            yield cell | {"source": source, "metadata": {"tags": ["hide-cell"], "mystnb": prompts}}
    elif is_shown(cell):
        yield from shown_cells(cell)


def module_tables(folder, wanted):
    """A table of the public names of each wanted module."""
    paths = {exported_module(path.read_text("utf-8")): path for path in folder.glob("*/*.ipynb")}
    for module in (f"{PACKAGE}.{name}" for name in wanted.split()):
        rows, constants = "", []
        for name in import_module(module).__all__:
            item = getattr(import_module(module), name)
            if (home := getattr(item, "__module__", "")).startswith(PACKAGE):
                rows += f"\n   ~{home}.{name}"
            else:
                constants.append(f"`{name}`")
        yield f"### [{module}](../{paths[module].relative_to(folder).as_posix()})"
        if rows:
            yield rst(f".. autosummary::\n   :nosignatures:\n{rows}")
        if constants:
            yield f"Constants and types: {', '.join(constants)}."


def read_source(app, docname, source):
    if str(app.env.doc2path(docname)).endswith(".ipynb"):
        module, notebook = exported_module(source[0]), json.loads(source[0])
        notebook["cells"] = [new for cell in notebook["cells"] for new in page_cells(cell, module)]
        # By default cell n starts at line 10,000 n, and each entry is parsed with as many blanks.
        notebook["metadata"]["source_map"] = list(range(len(notebook["cells"])))
        source[0] = json.dumps(notebook)
    elif MODULES.search(source[0]):
        app.env.note_reread()  # the lists depend on every notebook
        folder = Path(app.srcdir)
        source[0] = MODULES.sub(lambda m: "\n\n".join(module_tables(folder, m[1])), source[0])


def escape_markup(app, what, name, item, options, lines):
    """Keep the star of (N, *shape) and the bars of a norm from being read as markup."""
    signs = re.compile(r"(`+).*?\1|(?:(?<=\()|(?<=, ))\*(?=\w)|\|")  # code spans stay as they are
    lines[:] = [signs.sub(lambda m: m[0] if m[1] else f"\\{m[0]}", line) for line in lines]


def skip_member(app, what, name, item, skip, options):
    """Leave out the methods that scikit-learn adds for metadata routing."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def check_page(app, doctree, docname):
    """Warn, and so fail `make docs`, if a listing does not parse or a picture has no text."""
    for node in doctree.findall(nodes.literal_block):
        if node.get("language") in ("python", "ipython3"):
            try:
                ast.parse(node.astext())
            except SyntaxError as error:
                logger.warning("a listing does not parse: %s", error, location=node)
    for node in doctree.findall(nodes.image):
        if not node.get("alt"):
            logger.warning("a picture needs a line `#| fig-alt: ...` in its cell", location=node)


def fold_sidebar(app, pagename, template, context, doctree):
    """List the internals only in the sidebars of their own pages, which saves time and bytes."""
    if toctree := context.get("toctree"):
        context["toctree"] = lambda **options: toctree(**options | {"collapse": True})


def setup(app):
    app.connect("source-read", read_source)
    app.connect("autodoc-process-docstring", escape_markup, priority=400)  # before napoleon
    app.connect("autodoc-skip-member", skip_member)
    app.connect("doctree-resolved", check_page)
    app.connect("html-page-context", fold_sidebar, priority=400)  # before furo
    return {"parallel_read_safe": True}
