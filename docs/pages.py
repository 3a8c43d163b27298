"""MkDocs hooks that write the site's other pages: the README, one for each example, and the API reference."""

import inspect
import re
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
TOP_PAGES = ("CHANGELOG.md", "CONTRIBUTING.md")
# Each page of the reference starts with those of these names that it has.
FIRST = {"solve", "DFLoss", "DFEnergyLoss", "SPOPlusLoss", "Oracle", "compare"}
# Users read their fields, but have no need to import them.
PARTS_OF_RESULTS = {
    "torch_dfot": ["torch_dfot.couplings.coupling.Flows"],
    "torch_dfot.datasets": ["torch_dfot.datasets.parkinsons.Snapshot"],
    "torch_dfot.stats": ["torch_dfot.stats.items.ItemChanges"],
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that have no file in docs/."""
    pages = {"index.md": top_page("README.md")}
    pages |= {name: top_page(name) for name in TOP_PAGES}
    pages |= {f"examples/{script.stem}.md": example_page(script) for script in (ROOT / "examples").glob("*.py")}
    for name, content in (pages | reference_pages()).items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the checkout. Point those that leave docs/ at the pages that stand for their files."""
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    for name in TOP_PAGES:
        markdown = markdown.replace(f"](../{name}", f"]({name}")
    return markdown.replace("](../README.md", "](index.md")


def top_page(name: str) -> str:
    """Return a page from the top of the checkout, as if it lay in docs/."""
    return (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")


def example_page(script: Path) -> str:
    """Return a script's page: its docstring, its picture and output from docs/gallery, and its code."""
    _, docstring, code = script.read_text(encoding="utf-8").split('"""', 2)
    printed = (ROOT / "docs" / "gallery" / f"{script.stem}.txt").read_text(encoding="utf-8")
    return (
        f"# {docstring}\n![What the script draws](../gallery/{script.stem}.png)\n\n```text\n{printed}```\n\n"
        f'```python title="examples/{script.name}"\n{code.lstrip()}```\n'
    )


def reference_pages() -> dict[str, str]:
    """Return a page for each public module, with the names and members that a release records."""
    sys.path.insert(0, str(ROOT))
    from tests.compatibility.surface import MODULES, RETURNED, has_docstring, members

    pages = {}
    for name in set(MODULES) - {"torch_dfot.pytorch_lightning"}:  # It repeats the names of its twin.
        module = import_module(name)
        things = {f"{name}.{own}": getattr(module, own) for own in module.__all__}
        things |= {path: resolve_name(path) for path in PARTS_OF_RESULTS.get(name, ())}
        parts = [f"# `{name}`", module.__doc__ or ""]
        for path, thing in sorted(things.items(), key=lambda pair: place_of(pair[1])):
            if inspect.isclass(thing):
                # A public base class describes its own members, and a class's docstring its fields.
                bases = [base for base in thing.__mro__[1:] if base in things.values()]
                own = [member for member in members(thing) if not any(hasattr(base, member) for base in bases)]
                shown = [member for member in own if has_docstring(inspect.getattr_static(thing, member, None))]
                is_built = thing.__name__ not in RETURNED
                options = {"members": shown, "inherited_members": shown, "merge_init_into_class": is_built}
                parts.append(f"::: {path}\n    options: {options}")
            elif callable(thing):
                parts.append(f"::: {path}")
        pages[f"reference/{name.rpartition('.')[2]}.md"] = "\n\n".join(parts)
    return pages


def place_of(thing: Any) -> tuple[bool, bool, str]:
    """Return the key that sorts the names to start with first, then the functions, then the classes."""
    return thing.__name__ not in FIRST, inspect.isclass(thing), thing.__name__.lower()
