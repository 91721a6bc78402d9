"""Results of others, by run, column and source, as values by time.

Most sources are uploads to PFHub (usnistgov/pfhub, commit 2f9c54e3), interpolated linearly in
time; docs/pfhub.md credits them. "Spectral" is a cosine-spectral solution in which two resolutions
agree to 0.05, and "Radial" a finite-volume solution in the radius with h = 0.025.
"""

from benchmarks import problems


def _curve(times, values):
    return dict(zip(times, values, strict=True))


_TEE = [1, 5, 10, 20, 50, 100, 1e3, 1e4]
_SPHERE = [1, 2, 3.5, 5.75, 9.125, 20.9, 51.3, 96.9, 1e3]
_DENDRITE = [30, 60, 150, 300, 750, 1500]
_SEED = [20, 40, 60, 100]

PUBLISHED = {
    ("1a", "free_energy"): {"memphis": problems.PFHUB_1A_MEMPHIS},
    ("1b", "free_energy"): {
        "Spectral": problems.PFHUB_1B_SPECTRAL,
        "memphis": problems.PFHUB_1B_MEMPHIS,
    },
    ("1c", "free_energy"): {
        "moose_1c_guan": _curve(_TEE, [31.858, 31.41, 26.84, 21.29, 17.98, 13.91, 8.69, 4.801]),
        "moose_1c_mpf": _curve(_TEE, [31.859, 31.61, 29.36, 21.37, 17.90, 14.37, 8.34, 4.772]),
    },
    ("1d", "free_energy"): {
        "moose_itg_1d": _curve(_SPHERE, [924.1, 906.9, 872.6, 803, 688, 527.2, 445.7, 396.6, 212.5])
    },
    ("2b", "free_energy"): {"Spectral": {1: 3498.8, 10: 2151.2, 50: 965.1}},
    ("3", "tip_position"): {
        "inl_moose_3a": _curve(_DENDRITE, [22.4, 30.4, 52.6, 86.4, 168.4, 280.9]),
        "ampe_uniform_update": _curve(_DENDRITE[2:], [51.9, 84.0, 166.4, 285.2]),
        "memphis_3a": _curve(_DENDRITE, [20.8, 27.3, 42.5, 66.0, 129.0, 216.8]),
    },
    ("3", "solid_fraction"): {
        "inl_moose_3a": {30: 3.71e-4, 150: 1.332e-3, 1500: 0.018780},
        "ampe_uniform_update": {30: 4.52e-4, 150: 1.404e-3, 1500: 0.018740},
        "memphis_3a": {30: 3.68e-4, 150: 1.250e-3, 1500: 0.014661},
    },
    ("4a", "a_10"): {},
    ("6a", "free_energy"): {
        "Spectral": {1: 181.99, 10: 154.98, 40: 140.83, 400: 103.82},
        "memphis_6a": {1: 181, 10: 154, 40: 140, 400: 103},
    },
    ("7a-0.01", "error"): {"SymPhas_7a_CS_5pt": {8: 7.81e-3}, "MMSP_explicit_mpi": {8: 3.26e-3}},
    ("7a-0.005", "error"): {"SymPhas_7a_CS_5pt": {8: 1.53e-3}, "MMSP_explicit_mpi": {8: 6.67e-4}},
    ("7a-0.0025", "error"): {"SymPhas_7a_CS_5pt": {8: 3.29e-4}, "MMSP_explicit_mpi": {8: 1.63e-4}},
    ("8a-0.99", "solid_fraction"): {
        "Radial": {40: 0.007463, 100: 0.0},
        "fipy_8a": _curve(_SEED, [0.007993, 0.007596, 0.006651, 0.0]),
    },
    ("8a-1.00", "solid_fraction"): {
        "Radial": {40: 0.008283, 100: 0.007753},
        "fipy_8a": _curve(_SEED, [0.008347, 0.008406, 0.008540, 0.009490]),
    },
    ("8a-1.01", "solid_fraction"): {
        "Radial": {40: 0.009074, 100: 0.015389},
        "fipy_8a": _curve(_SEED, [0.008699, 0.009188, 0.010238, 0.016472]),
    },
}
