"""MkDocs hooks: notebooks become pages from their stored outputs, and TeX becomes MathML."""

import base64
import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parent.parent / "notebooks"

# Code comes first, so that a dollar sign inside it is left alone.
_CODE_OR_TEX = re.compile(
    r"(?P<ticks>`+).*?(?P=ticks)"
    r"|\$\$(?P<block>.+?)\$\$"
    r"|(?<!\\)\$(?P<inline>[^\s$](?:[^$]*?[^\s$])?)\$(?!\d)",
    re.DOTALL,
)
_HELD_TEX = re.compile(r'<span data-(block|inline)="([0-9a-f]+)"></span>')


def _prose(text: str) -> str:
    """Links that work in the repository are made to work in the site."""
    text = re.sub(r"\]\(\.\./docs/", "](../", text)
    return re.sub(r"(\]\([\w-]+)\.ipynb", r"\1.md", text)


def _printed(text: list[str] | str) -> str:
    return f"````text\n{''.join(text).rstrip()}\n````"


def _page(path: Path) -> tuple[str, dict[str, bytes]]:
    """A notebook's Markdown, and its pictures by file name."""
    parts, pictures, title = [], {}, path.stem
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(_prose(source))
            title = [title, *re.findall(r"^#+ (.*)", source, re.MULTILINE)][-1]
        elif cell["cell_type"] == "code":
            parts.append(f"````python\n{source}\n````")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if output["output_type"] == "error":
                raise PluginError(f"{path.name} stores an error: {output['ename']}")
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"[![A figure for: {html.escape(title)}]({name})]({name})")
            elif table := re.search(r"<table.*</table>", _data_frame(data), re.DOTALL):
                parts.append(table[0].replace(' border="1"', ""))
            elif "text/markdown" in data:
                parts.append("".join(data["text/markdown"]))
            else:
                parts.append(_printed(data.get("text/plain") or output.get("text", "")))
    parts.append(f"[Download this notebook]({path.name}){{download}}")
    return "\n\n".join(parts), pictures


def _data_frame(data: dict[str, list[str]]) -> str:
    """Other HTML brings styles of its own, so its plain text is shown instead."""
    markup = "".join(data.get("text/html", ""))
    return markup if 'class="dataframe"' in markup else ""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, pictures = _page(path)
        contents = {f"{path.stem}.md": text, path.name: path.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Hide the TeX, whose underscores and backslashes Markdown would take for its own."""

    def hold(found: re.Match[str]) -> str:
        kind = found.lastgroup
        if kind == "ticks" or kind is None:
            return found[0]
        return f'<span data-{kind}="{found[kind].encode().hex()}"></span>'

    return _CODE_OR_TEX.sub(hold, markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""

    def mathml(found: re.Match[str]) -> str:
        tex = bytes.fromhex(found[2]).decode()
        markup = convert(tex.replace("{aligned}", "{align*}"), display=found[1])
        if unknown := re.search(r">(\\[A-Za-z]+)<", markup):
            raise PluginError(f"cannot draw {unknown[1]} in ${tex}$")
        return re.sub(r"<mi>(?=[a-z]{2,}<)", '<mi class="name">', markup)

    return _HELD_TEX.sub(mathml, content)
