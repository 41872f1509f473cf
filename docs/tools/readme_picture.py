"""Run the README's example, and draw its result as docs/assets/readme.png."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TRUE_EFFECT = 1.0  # of z, in the synthetic population


def main() -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = {}
    exec("".join(re.findall("```python\n(.*?)```", readme, re.DOTALL)), example)
    figure = example["study"].fit().plot(parameters=["effect"])
    (axes,) = figure.axes
    axes.axvline(TRUE_EFFECT, color="black", linestyle=":", linewidth=1, zorder=0)
    axes.set_title("95% intervals for the effect; the dotted line is the truth")
    figure.set_size_inches(6, 1.5)
    figure.savefig(ROOT / "docs/assets/readme.png", dpi=100)


if __name__ == "__main__":
    main()
