"""Leave out gmsh's line elements, which CalculiX would take for bars."""

import re
from pathlib import Path

UNWANTED = re.compile(r"\*(Heading|ELEMENT, type=T3D|ELSET,ELSET=(FIX|TIP))")
blocks = re.split(r"(?m)^(?=\*)", Path("raw.inp").read_text())
Path("mesh.inp").write_text("".join(block for block in blocks if not UNWANTED.match(block)))
