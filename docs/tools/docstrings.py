"""A Griffe extension that shows a docstring's doctests as code, where Markdown sees a quotation."""

import re

import griffe

DOCTEST = re.compile(r"(?<=\n\n)>>> .*(\n.+)*")  # a paragraph outside any section


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
