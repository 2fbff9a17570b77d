"""Lets the API reference list a wrapper's `**options`, with the base class's types and defaults."""

from typing import Any

import griffe

_BASE = "decentorch.optim.base.DecentralizedOptimizer.__init__"


class SharedOptions(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        annotation = "options" in func.parameters and func.parameters["options"].annotation
        if isinstance(annotation, griffe.ExprSubscript) and annotation.canonical_name == "Unpack":
            offered = func.modules_collection[annotation.slice.canonical_path].all_members
            del func.parameters["options"]
            for parameter in func.modules_collection[_BASE].parameters:
                if parameter.name in offered:
                    func.parameters.add(parameter)
