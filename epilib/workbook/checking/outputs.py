"""A kernel's messages, put together into outputs as a browser would."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from nbformat import NotebookNode, ValidationError, v4

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


class _Area:
    """The outputs of a cell, or of an Output widget."""

    def __init__(self) -> None:
        self.outputs: list[NotebookNode] = []
        self.clear_on_next = False


def coalesced(outputs: Iterable[NotebookNode]) -> list[NotebookNode]:
    """Return outputs with each stream in one piece, and without what a carriage return erased."""
    result, texts = [], defaultdict(list)
    for output in outputs:
        if output.output_type != "stream":
            result.append(output)
            continue
        if output.name not in texts:
            result.append(v4.new_output("stream", name=output.name, text=""))
        texts[output.name].append(output.text)
    for output in result:
        if output.output_type == "stream":
            lines = "".join(texts[output.name]).replace("\r\n", "\n").split("\n")
            text = "\n".join(line.rstrip("\r").rpartition("\r")[2] for line in lines)
            for _ in range(min(text.count("\b"), 100)):
                text = re.sub("[^\n\b]\b", "", text)
            output.text = text
    return result


class Page:
    """The outputs of a notebook's cells. What a cell puts in an Output widget is kept beside them.

    A display may be updated by a later cell, unless the page is `frozen`.
    """

    def __init__(self) -> None:
        self.frozen = False
        self._cell, self._widgets, self._written = _Area(), dict[str, _Area](), list[str]()
        self._capturing: list[str] = []
        self._displays: dict[str, list[NotebookNode]] = defaultdict(list)

    def receive(self, message: dict) -> None:
        """Take one message of the running cell's. One that is malformed is dropped."""
        kind, content = message["msg_type"], message["content"]
        try:
            if kind.startswith("comm"):
                self._follow_widget(content["comm_id"], content["data"].get("state") or {})
            elif kind == "clear_output":
                area = self._area()
                area.clear_on_next = bool(content.get("wait"))
                area.outputs = area.outputs if area.clear_on_next else []
            elif kind in ("stream", "error", "execute_result") or kind.endswith("display_data"):
                self._add(kind, content)
        except (ValidationError, ValueError, KeyError, TypeError, AttributeError):
            return

    def _follow_widget(self, widget: str, state: dict) -> None:
        if state.get("_model_name") == "OutputModel":
            self._widgets[widget] = _Area()
        if widget not in self._widgets:
            return
        if "msg_id" in state:
            self._capturing = [x for x in self._capturing if x != widget]
            self._capturing += [widget] * bool(state["msg_id"])
        if "outputs" in state:
            outputs = (v4.new_output(**x) for x in state["outputs"])
            self._widgets[widget].outputs = list(outputs)
            self._written.append(widget)

    def _area(self) -> _Area:
        self._written += self._capturing[-1:]
        return self._widgets[self._capturing[-1]] if self._capturing else self._cell

    def _add(self, kind: str, content: dict) -> None:
        plain = {"header": {"msg_type": kind.removeprefix("update_")}, "content": content}
        output = v4.output_from_msg(plain)
        name = (content.get("transient") or {}).get("display_id")
        for shown in self._displays[name] if name and not self.frozen else []:
            shown.update(data=output.data, metadata=output.metadata)
        if kind.startswith("update"):
            return
        area = self._area()
        if area.clear_on_next:
            area.outputs, area.clear_on_next = [], False
        area.outputs.append(output)
        if name:
            self._displays[name].append(output)

    def finish_cell(self) -> tuple[list[NotebookNode], list[NotebookNode]]:
        """Return the cell's own outputs, and what is in the Output widgets that it wrote to."""
        written = set(self._written)
        captured = [
            x for key, area in self._widgets.items() if key in written for x in area.outputs
        ]
        own, self._cell, self._written, self._capturing = self._cell.outputs, _Area(), [], []
        return coalesced(own), coalesced(captured)


def as_stored(outputs: Iterable[Any]) -> list[NotebookNode]:
    """Return outputs with no reference to a dead widget, so that viewers show the still form."""
    stored = coalesced(outputs)
    for output in stored:
        output.get("data", {}).pop(WIDGET_VIEW, None)
    return stored
