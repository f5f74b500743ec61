"""The text of every section, for search.js.

Sphinx's own search ranks by titles alone, and has no excerpts in a site that is opened as files.
"""

import json
from pathlib import Path

from docutils import nodes


def own_text(node):
    """Without its subsections, and without what a notebook printed."""
    if isinstance(node, nodes.Text):
        return node.astext()
    if isinstance(node, nodes.section | nodes.raw) or node.get("nb_element") == "cell_code_output":
        return ""
    return "".join(map(own_text, node.children)) + ("" if isinstance(node, nodes.Inline) else " ")


def write_passages(app, error):
    if error is not None:
        return
    passages = []
    for page in sorted(app.env.found_docs):
        for section in app.env.get_doctree(page).findall(nodes.section):
            heading, *body = section.children
            titles = dict.fromkeys([app.env.titles[page].astext(), heading.astext()])
            passages.append(
                {
                    "address": f"{app.builder.get_target_uri(page)}#{section['ids'][0]}",
                    "title": ": ".join(titles),
                    "text": " ".join("".join(map(own_text, body)).split()),
                }
            )
    script = f"const PASSAGES = {json.dumps(passages)};"
    (Path(app.outdir) / "_static/passages.js").write_text(script, encoding="utf-8")
