"""A Sphinx extension that turns nbdev notebooks into pages and links names to their entries."""

import ast
import json
import re
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

PACKAGE = "covnet"
DIRECTIVE = re.compile(r"^#\|\s*(\w+):?[ \t]*(.*)\n?", re.MULTILINE)
HIDDEN_LINE = re.compile(r"^.*#\|\s*hide_line\s*$\n?", re.MULTILINE)
MODULES = re.compile(r"<!-- modules: (.*) -->")
CLASS_NAME = re.compile(r"(\w+\.)*[A-Z]+[a-z]\w*")
DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


def exported_module(text):
    """The module that a notebook's JSON exports to, or None."""
    match = re.search(r'"#\|\s*default_exp:? +([\w.]+)', text)
    return match and f"{PACKAGE}.{match[1]}"


def rst(text):
    return f"```{{eval-rst}}\n{text}\n```"


def markdown_cell(text, cell):
    return {"cell_type": "markdown", "id": f"{cell['id']}-entry", "metadata": {}, "source": text}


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
        return
    source = HIDDEN_LINE.sub("", "".join(cell["source"]))
    directives = dict(DIRECTIVE.findall(source))
    cell["source"] = DIRECTIVE.sub("", source)
    tags = cell["metadata"].setdefault("tags", [])
    if "default_exp" in directives:
        yield markdown_cell(rst(f".. py:module:: {module}"), cell)
    elif directives.keys() & {"export", "exporti"}:
        statements = ast.parse(cell["source"]).body
        if text := "\n\n".join(entries(statements, module)):
            yield markdown_cell(text, cell)
        if text or any(isinstance(node, DEFINITIONS) for node in statements):
            tags.append("hide-cell")
            prompts = {"code_prompt_show": "Show the code", "code_prompt_hide": "Hide the code"}
            cell["metadata"]["mystnb"] = prompts
            yield cell
    elif "hide" not in directives and directives.get("include") != "false":
        if directives.get("output") == "false":
            cell["outputs"] = []
        if directives.get("echo") == "false":
            tags.append("remove-input")
        yield cell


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


def link_classes_only(app, doctree):
    """In a type such as "(N, d) array or Block", link only the class, as its module knows it."""
    for node in list(doctree.findall(addnodes.pending_xref)):
        if node.get("refdomain") != "py" or not node.get("refspecific"):
            continue
        name, module = node["reftarget"], import_module(node.get("py:module") or PACKAGE)
        if not CLASS_NAME.fullmatch(name):
            node.replace_self(node.children)
        elif isinstance(item := getattr(module, name, None), type):
            node["reftarget"] = f"{item.__module__}.{item.__name__}"


def find_entry(name, docname, objects):
    """The one entry that `name` means: on this page, else of the estimator, else anywhere."""
    name = re.sub(r"^model\.|^covnet\.(?=[A-Z]|load$)", "", name)
    matches = {full: entry for full, entry in objects.items() if f".{full}".endswith(f".{name}")}
    if "." not in name:  # a bare word such as `weights` or `domain` does not mean a module
        matches = {full: entry for full, entry in matches.items() if entry.objtype != "module"}
    here = [entry for entry in matches.values() if entry.docname == docname]
    estimator = [entry for full, entry in matches.items() if ".CovNet." in full]
    public = [entry for full, entry in matches.items() if "._" not in full]
    best = here or estimator or public or list(matches.values())
    return best[0] if len(best) == 1 else None


def may_link(node, name):
    """False in links, titles and signatures, and for a parameter of the enclosing entry."""
    while node := node.parent:
        if isinstance(node, (nodes.reference, nodes.title, addnodes.desc_signature)):
            return False
        if isinstance(node, addnodes.desc):
            parameters = node[0].findall(addnodes.desc_parameter)
            if any(re.match(rf"\**{re.escape(name)}\b", p.astext()) for p in parameters):
                return False
    return True


def link_names(app, doctree, docname):
    objects = app.env.get_domain("py").objects
    for node in list(doctree.findall(nodes.literal)):
        call = re.fullmatch(r"([\w.]+)(\(.*\))?", node.astext())
        if call and may_link(node, call[1]) and (entry := find_entry(call[1], docname, objects)):
            link = make_refnode(app.builder, docname, entry.docname, entry.node_id, node.deepcopy())
            node.parent.replace(node, link)


def setup(app):
    app.connect("source-read", read_source)
    app.connect("autodoc-process-docstring", escape_markup, priority=400)  # before napoleon
    app.connect("autodoc-skip-member", skip_member)
    app.connect("doctree-read", link_classes_only)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
