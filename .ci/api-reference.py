"""Write the API reference from the docstrings. Usage: python .ci/api-reference.py FOLDER"""

import sys
from inspect import getdoc
from pathlib import Path
from types import ModuleType

from pdoc import doc, render

import dolfinx_nsn as nsn
from dolfinx_nsn._output.history import History
from dolfinx_nsn._solvers.monitor.report import Iteration, Report
from dolfinx_nsn._stepping.statistics import Statistics

# Users are handed these and never construct them, so the package does not export them.
for result in (History, Report, Iteration, Statistics):
    setattr(nsn, result.__name__, result)
    nsn.__all__.append(result.__name__)

public = [nsn, *(getattr(nsn, name) for name in nsn.__all__)]
modules = {item.__name__: doc.Module(item) for item in public if isinstance(item, ModuleType)}
for item in modules[nsn.__name__].members.values():
    if isinstance(item, doc.Class):
        # pdoc leaves out what is inherited from a private class, such as a flow's `run`.
        item.own_members = [
            m for m in item.members.values() if m.taken_from[0].startswith(nsn.__name__)
        ]
        bases = [base for base in item.obj.__mro__[1:] if "Args:" in (base.__doc__ or "")]
        if bases and "Args:" not in item.docstring:
            item.docstring += "\n\nArgs:" + getdoc(bases[0]).partition("Args:")[2]

render.configure(docformat="google", search=False, show_source=False)
folder = Path(sys.argv[1])
for name, module in modules.items():
    page = folder / f"{name.replace('.', '/')}.html"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(render.html_module(module, modules), encoding="utf-8")
print(f"Open {folder / nsn.__name__}.html")
