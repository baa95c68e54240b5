"""Reading XML, and the arrays that it holds as text."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.parsers.expat import errors

import numpy as np
from numpy.typing import DTypeLike

from mcfc.errors import FileError

#: What the parser says when the text ends too soon.
_CUT_SHORT = {errors.codes[errors.XML_ERROR_NO_ELEMENTS], errors.codes[errors.XML_ERROR_UNCLOSED_TOKEN]}


def parse(data: bytes, root_tag: str) -> ElementTree.Element:
    try:
        # Blank lines before the declaration are an error in XML, and mean nothing.
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n") if b"\0" not in data[:4] else data)
    except ElementTree.ParseError as error:
        if error.code in _CUT_SHORT:
            raise FileError(f"its XML ends early; is the file truncated? ({error})") from None
        raise FileError(f"its XML or its encoding is broken: {error}") from None
    except LookupError as error:
        raise FileError(f"its XML or its encoding is broken: {error}") from None
    if root.tag != root_tag:
        raise FileError(f"its XML starts with <{root.tag}>, not <{root_tag}>")
    return root


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    found = parent.find(path)
    if found is None:
        raise FileError(f"<{parent.tag}> has no <{path}>")
    return found


def attribute(element: ElementTree.Element, name: str) -> str:
    if name not in element.attrib:
        raise FileError(f"<{element.tag}> has no attribute {name}")
    return element.attrib[name]


def numbers(text: str | None, dtype: DTypeLike) -> np.ndarray:
    try:
        return np.array((text or "").split(), dtype)
    except (ValueError, OverflowError) as error:
        raise FileError(f"an array of {np.dtype(dtype)} holds something else: {error}") from None
