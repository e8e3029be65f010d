"""Let mkdocstrings show the docstrings' examples as code."""

from typing import Any

import griffe


class Examples(griffe.Extension):
    """Google's style has "Example:", but griffe reads a doctest only under "Examples:"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
