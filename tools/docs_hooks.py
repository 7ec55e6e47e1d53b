"""MkDocs hooks: the README is the home page, and docstring examples become code blocks."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(config.docs_dir).parent / "README.md").read_text()
    readme = re.sub(r"^.*\]\((CONTRIBUTING|tutorials).*\n", "", readme, flags=re.MULTILINE)
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj: Any, **kwargs: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
