"""Run the gallery's examples where they stand, which redraws their pictures."""

import re
from contextlib import chdir

from tqdm import tqdm

from verification.data import ROOT

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def main() -> None:
    folder = ROOT / "docs" / "gallery"
    with chdir(folder):
        for page in tqdm(sorted(folder.glob("*.md")), disable=None):
            code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
            exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    main()
