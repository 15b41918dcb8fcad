"""The manual's pages, with their examples and the outputs that are printed below those."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_WITH_OUTPUT = re.compile(
    r"^```python\n((?s:.*?))^```\n(?:\n```text\n((?s:.*?))^```\n)?", re.MULTILINE
)
_END = "\x1e"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def shown(page):
    """The output that the page shows for each Python example, or None where it shows none."""
    return [each[2] for each in _WITH_OUTPUT.finditer(page.read_text("utf-8"))]


def printed(page, folder):
    """Run a page's shell and Python examples in `folder`, and return what each of those prints."""
    script = "".join(f"{each}print(end={_END!r})\n" for each in blocks(page, "python"))
    Path(folder, "example.py").write_text(script, "utf-8")
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    shell = "\n".join([*blocks(page, "sh"), "python example.py > printed.txt"])
    done = subprocess.run(
        ["sh", "-ec", shell],
        cwd=folder,
        env=os.environ | path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return Path(folder, "printed.txt").read_text("utf-8").split(_END)[:-1]


def outputs():
    """Write into the pages what their examples print today."""
    for page in filter(lambda each: blocks(each, "text"), PAGES):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(_with_outputs(page, iter(printed(page, folder))), "utf-8")


def _with_outputs(page, found):
    def refreshed(match):
        output = next(found)
        return f"```python\n{match[1]}```\n" + f"\n```text\n{output}```\n" * (match[2] is not None)

    return _WITH_OUTPUT.sub(refreshed, page.read_text("utf-8"))
