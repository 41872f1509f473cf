"""Run the examples that have a figure, and draw it into docs/assets."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TRUE_EFFECT = 1.0  # of z, in the synthetic population


def run(page: str, blocks: int | None = None) -> dict:
    """The names that a page's first Python blocks define."""
    names, text = {}, (ROOT / page).read_text(encoding="utf-8")
    exec("".join(re.findall("```python\n(.*?)```", text, re.DOTALL)[:blocks]), names)
    return names


def main() -> None:
    figure = run("README.md")["study"].fit().plot(parameters=["effect"])
    (axes,) = figure.axes
    axes.axvline(TRUE_EFFECT, color="black", linestyle=":", linewidth=1, zorder=0)
    axes.set_title("95% intervals for the effect; the dotted line is the truth")
    figure.set_size_inches(6, 1.5)
    figure.savefig(ROOT / "docs/assets/readme.png", dpi=100)
    run("docs/simulation-studies.md", 1)["figure"].savefig(ROOT / "docs/assets/study.png", dpi=90)


if __name__ == "__main__":
    main()
