"""The demos with a tiny mesh and a few steps."""

import re

SIZES = {
    "3d": "n, end = 5, 1e-4",
    "adaptive": "g, tolerance, end = 1e-3, 0.3, 1e-5",
    "alloy": "n, end = 12, 0.01",
    "anisotropic_spinodal": "n, end = 20, 1e-5",
    "battery_particle": "n, end = 12, 1e-4",
    "bubble": "n, end = 4, 0.01",
    "cantilever": "n, width = 4, 0.15",
    "cahn_hilliard": "n, end = 12, 1e-6",
    "crystal": "n, end = 12, 0.01",
    "deep_quench": "n, end = 12, 4e-3",
    "dendrite": "n, end = 12, 1e-5",
    "fracture": "n, loads = 8, [0.01, 0.02]",
    "grain_growth": "n, orientations, end = 12, 2, 0.1",
    "kks": "n, end = 12, 0.01",
    "nucleation": "n, end = 12, 0.2",
    "obstacle": "refinements = 3",
    "optimal_control": "n = 8",
    "ostwald_ripening": "n, end = 12, 0.01",
    "pfhub1": "n, end = 12, 0.5",
    "phases": "n, end = 12, 1e-4",
    "precipitate": "n, end = 12, 1e-6",
}


def shrunk(demo):
    """The text of a demo, with other values in the line that sets its size."""
    line = SIZES[demo.stem.removeprefix("demo_")]
    names = line.partition("=")[0]
    text, count = re.subn(f"^{names}=.*$", line, demo.read_text(), flags=re.MULTILINE)
    assert count == 1
    return text
