"""Run the example of the README, and write its output and its picture there."""

import contextlib
import io
import re

from matplotlib import pyplot

from studies.common import VALIDATION

README = VALIDATION.parent.parent / "README.md"


def main():
    text = README.read_text("utf-8")
    code = re.search(r"^```python\n(.*?)^```", text, re.S | re.M)[1]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, {})
    block = f"```text\n{printed.getvalue()}```"
    text = re.sub(r"^```text\n.*?^```", lambda _: block, text, flags=re.S | re.M)
    README.write_text(text, "utf-8")
    pyplot.gcf().set_size_inches(6.4, 3.2)
    pyplot.savefig(VALIDATION / "figures" / "readme.png", dpi=110)


if __name__ == "__main__":
    main()
