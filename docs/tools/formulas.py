"""A Markdown extension that typesets the formulas as MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
"""This is how the extension `arithmatex` marks a formula."""

TIGHT = re.compile(r"<mo(?=[^>]*>&#x000(?:7C|2F);)")
"""A browser would space the bars of a norm, and a slash, as it does a plus."""


class Typesetting(Postprocessor):
    """Converts each formula of a finished page."""

    def run(self, text: str) -> str:
        def typeset(found: re.Match[str]) -> str:
            display = "inline" if found[1] == "span" else "block"
            return TIGHT.sub(
                r'<mo lspace="0" rspace="0"', convert(html.unescape(found[2]), display=display)
            )

        return FORMULA.sub(typeset, text)


class Formulas(Extension):
    """Adds that as the last step."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Typesetting(md), "formulas", priority=0)
