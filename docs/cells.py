"""What the site shows of a cell: its listing, and its outputs with their descriptions."""

import ast
import re
from copy import deepcopy

DIRECTIVE = re.compile(r"^#\|\s*([\w-]+):?[ \t]*(.*)\n?", re.MULTILINE)
HIDDEN = re.compile(r"#\|\s*hide_line\s*$")
WIDGET = "application/vnd.jupyter.widget-view+json"


def hidden_lines(statement, marked):
    """The numbers of the lines to leave out of a statement, given those that are marked."""
    span = set(range(statement.lineno, statement.end_lineno + 1))
    inner = [node for node in ast.iter_child_nodes(statement) if isinstance(node, ast.stmt)]
    if not inner:
        return span if span & marked else set()
    hidden = set().union(*(hidden_lines(node, marked) for node in inner))
    # A loop cannot stand without its body.
    return span if all(node.lineno in hidden for node in statement.body) else hidden


def listing(source):
    """A cell's code without its directives, and without the statements marked `hide_line`."""
    lines = source.splitlines()
    if marked := {number for number, line in enumerate(lines, 1) if HIDDEN.search(line)}:
        hidden = marked.union(*(hidden_lines(node, marked) for node in ast.parse(source).body))
        lines = [line for number, line in enumerate(lines, 1) if number not in hidden]
    return DIRECTIVE.sub("", "\n".join(lines)).strip("\n")


def directives(cell):
    return dict(DIRECTIVE.findall("".join(cell["source"])))


def is_shown(cell):
    return "hide" not in directives(cell) and directives(cell).get("include") != "false"


def is_picture(output):
    return any(kind.startswith("image/") for kind in output.get("data", ()))


def descriptions(cell):
    """The text of each `fig-alt` directive. A cell has one for each of its pictures, in order."""
    return [text for name, text in DIRECTIVE.findall("".join(cell["source"])) if name == "fig-alt"]


def markdown_cell(text, cell):
    return {"cell_type": "markdown", "id": f"{cell['id']}-text", "metadata": {}, "source": text}


def shown_cells(cell):
    """The cells that show one of the notebook's. MyST takes one description a cell, so each
    further picture starts another."""
    options, texts, groups = directives(cell), iter(descriptions(cell)), [[]]
    for output in [] if options.get("output") == "false" else cell["outputs"]:
        if is_picture(output) and any(map(is_picture, groups[-1])):
            groups.append([])
        groups[-1].append(output)
    for number, outputs in enumerate(groups):
        metadata = deepcopy(cell["metadata"]) | {"mystnb": {"image": {"alt": next(texts, "")}}}
        if number or options.get("echo") == "false":
            metadata.setdefault("tags", []).append("remove-input")
        source, name = listing("".join(cell["source"])), f"{cell['id']}-{number}"
        yield cell | {"id": name, "source": source, "outputs": outputs, "metadata": metadata}
    if any(WIDGET in output.get("data", ()) for output in cell["outputs"]):
        yield markdown_cell("*A still picture. Run the notebook to get its controls.*", cell)
