"""A Sphinx extension that links names to their entries, and ranks the entries for the search."""

import re
from functools import cache
from importlib import import_module
from inspect import isfunction, signature

from docutils import nodes
from sphinx import addnodes
from sphinx.domains.python import PythonDomain
from sphinx.util.nodes import make_refnode

PACKAGE = "covnet"
CLASS_NAME = re.compile(r"(\w+\.)*[A-Z]+[a-z]\w*")
ARGUMENTS = signature(import_module(PACKAGE).CovNet.fit).parameters
FIRST, USUAL, LAST = range(3)  # Sphinx's priorities in a search


@cache
def offered():
    """The full names of what `import covnet` offers, and of the classes that those return."""
    package = import_module(PACKAGE)
    items = [getattr(package, name) for name in package.__all__]
    for name in set(dir(package)) - {*package.__all__, "__version__"}:
        module = getattr(package, name)
        items += [getattr(module, public) for public in module.__all__]
    functions = filter(isfunction, [*items, *vars(package.CovNet).values()])
    items += [function.__annotations__.get("return") for function in functions]
    ours = [item for item in items if getattr(item, "__module__", "").startswith(PACKAGE)]
    return tuple(f"{item.__module__}.{item.__name__}." for item in ours)


def is_offered(name):
    return f"{name}.".startswith(offered())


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
    if name in ARGUMENTS:
        matches = {}
    elif name.isalpha() and name.islower():  # a plain word seldom means another page's internals
        matches = {full: entry for full, entry in matches.items() if is_offered(full)}
    estimator = [entry for full, entry in matches.items() if ".CovNet." in full]
    public = [entry for full, entry in matches.items() if "._" not in full or is_offered(full)]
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


class RankedDomain(PythonDomain):
    """Puts what users call before the parts that it is made of, which often share its name."""

    def get_objects(self):
        for name, *entry, priority in super().get_objects():
            if priority >= 0:  # the others are not searched
                priority = FIRST if is_offered(name) else LAST if "._" in name else USUAL
            yield name, *entry, priority


def setup(app):
    app.add_domain(RankedDomain, override=True)
    app.connect("doctree-read", link_classes_only)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
