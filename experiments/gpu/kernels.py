"""Count the kernels in a program that was compiled for a GPU."""

import math
import re
from typing import NamedTuple

_KERNEL = re.compile(r" (fusion|copy|custom-call|sort)\(")
_NAME = r"%[\w.\-]+"


class Body(NamedTuple):
    """Code that runs straight through."""

    kernels: list[str]
    loops: list["Body"]  # Each loop includes the kernels of its condition.
    branches: list[list["Body"]]

    @staticmethod
    def of(program):
        text = program.as_text()
        found = re.finditer(rf"^(?:ENTRY )?({_NAME}) [^\n]*\{{\n(.*?)^\}}", text, re.M | re.S)
        lines = {match[1]: match[2].splitlines() for match in found}

        def read(*names):
            own = [line for name in names for line in lines[name]]
            loops = [re.findall(rf"(?:condition|body)=({_NAME})", x) for x in own if " while(" in x]
            choices = [x.partition("_computation")[2] for x in own if " conditional(" in x]
            return Body(
                [line for line in own if _KERNEL.search(line)],
                [read(*names) for names in loops],
                [[*map(read, re.findall(_NAME, x.partition("metadata")[0]))] for x in choices],
            )

        return read(re.search(rf"^ENTRY ({_NAME})", text, re.M)[1])

    def longest(self):
        """Return this body with each conditional replaced by its branch with the most kernels."""
        kernels, loops = list(self.kernels), list(self.loops)
        for choices in self.branches:
            chosen = max((body.longest() for body in choices), key=lambda body: len(body.kernels))
            kernels, loops = kernels + chosen.kernels, loops + chosen.loops
        return Body(kernels, loops, [])

    def widest(self):
        """The most elements that one of its own kernels writes to an array."""
        results = " ".join(_KERNEL.split(line)[0] for line in self.kernels)
        return max(math.prod(map(int, x.split(","))) for x in re.findall(r"\[([\d,]+)\]", results))

    def nest(self):
        """The deepest series of loops within loops, outermost first."""
        nests = ([loop.longest(), *loop.nest()] for loop in self.longest().loops)
        return max(nests, key=len, default=[])
