"""The examples of the README and of docs/ work, each page's in order and in one empty directory.

A python block is run. A yaml block that starts with ``model:`` is fitted for a moment. The ``$ gamedyn``
lines of a console block are run. A python or yaml block whose first line is a comment such as
``# my_game.py``, or that follows a line which ends in such a name and a colon, is also saved under that name.
"""

import re
import shlex
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"([^\n]*)\n+^```(python|yaml|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = r"([\w-]+\.(?:py|yaml))"
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith("$ gamedyn "):
            words = shlex.split(line, comments=True)[2:]
            yield words[: min((words.index(sign) for sign in "|>" if sign in words), default=len(words))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_work(page, gamedyn, monkeypatch, tmp_path):
    session = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, session.__name__, session)
    for number, (lead_in, language, block) in enumerate(BLOCK.findall(page.read_text("utf-8"))):
        if named := re.match(rf"# {FILE_NAME}\b", block) or re.search(rf"`{FILE_NAME}`\W*:$", lead_in):
            Path(named[1]).write_text(block, encoding="utf-8")
        if language == "python":
            exec(compile(block, f"{page.name}, example {number + 1}", "exec"), vars(session))
        elif language == "console":
            for words in commands(block):
                gamedyn(*words).ok()
        elif re.match(r"(#.*\n)*model:", block):
            Path("example.yaml").write_text(block, encoding="utf-8")
            moment = ("--model.t_end", 0.01, "--model.dt", 0.01, "--trainer.logger", "false")
            gamedyn("fit", "--config", "example.yaml", "--default_callbacks", "false", *moment).ok()


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"
