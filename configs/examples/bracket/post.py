"""For each load case: the tip's sag, and the highest von Mises stress away from the two ends."""

import json
import re
from pathlib import Path

TABLES = re.compile(r"(?m)^ (displacements|stresses|global coord).*\n\n((?: +\d.*\n)+)")
sag, mises = [], []
for title, body in TABLES.findall(Path("job.dat").read_text()):
    rows = [[float(word) for word in line.split()[:8]] for line in body.splitlines()]
    if title == "displacements":
        sag.append(max(abs(row[2]) for row in rows))
    elif title == "stresses":
        stresses = [(xx**2 + yy**2 - xx * yy + 3 * xy**2) ** 0.5 for _, _, xx, yy, _, xy, *_ in rows]
    else:
        mises.append(max(stress for stress, row in zip(stresses, rows, strict=True) if 10 < row[2] < 180))
Path("out.json").write_text(json.dumps({"sag": sag, "mises": mises}))
