"""MkDocs hooks: the README is the site's first page, and a docstring's examples are shown as code."""

import re
from pathlib import Path

from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parents[1]
STYLE = """
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.rst-content .highlight pre code { border: 0; }
"""


class FenceExamples(Preprocessor):
    def run(self, lines):
        return re.sub(r"(?m)^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", "\n".join(lines)).split("\n")


class KeepStars(Preprocessor):
    """The star of a shape such as (*batch, N) does not start emphasis."""

    def run(self, lines):
        return re.sub(r"(`[^`]*`)|\(\*(?=batch)", lambda m: m[1] or "(&#42;", "\n".join(lines)).split("\n")


class Docstrings(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FenceExamples(md), "examples", 40)  # before fences are read
        md.preprocessors.register(KeepStars(md), "stars", 10)


@event_priority(100)  # before mkdocstrings takes the extensions
def on_config(config):
    config.markdown_extensions.append(Docstrings())


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
        readme = readme.replace(f"]({name})", f"]({name}.txt)")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(
        File.generated(config, "site.css", content=STYLE + HtmlFormatter().get_style_defs(".highlight"))
    )
    return files
