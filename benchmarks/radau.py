"""Default flows of small random models, against SciPy's Radau.

    python -m benchmarks.radau FIRST_SEED COUNT

An error is a share of the field's range, divided by the amplification that the dynamics give to the
errors of steps. The exit code tells whether all runs ended, and stayed within 2%.
"""

import argparse
import sys
from math import inf

from benchmarks.random_flows import BOUND, compare, draw


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first_seed", type=int, help="draws the first model")
    parser.add_argument("count", type=int, help="the number of models")
    arguments = parser.parse_args(arguments)
    if arguments.first_seed < 0 or arguments.count < 1:
        parser.error("The seed must not be negative, and the count must be positive.")
    errors, steps = {}, 0
    print("  seed     error  amplification  steps  model")
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        model = draw(seed)
        try:
            outcome = compare(model)
        except Exception as failure:  # One seed's fault must not hide the others.
            errors[seed] = inf
            print(f"{seed:6}    FAILED {'':21}  {model}\n{'':8}{failure!r}", flush=True)
            continue
        errors[seed], steps = outcome.error, steps + outcome.steps
        figures = f"{outcome.error:9.3%} {outcome.amplification:14.1f} {outcome.steps:6}"
        print(f"{seed:6} {figures}  {model}", flush=True)
    ended = {seed: error for seed, error in errors.items() if error < inf}
    broken = [seed for seed, error in errors.items() if error > BOUND]
    if ended:
        worst = max(ended, key=ended.get)
        print(
            f"{len(ended)} runs ended, in {steps} steps. Worst: {ended[worst]:.3%}, seed {worst}."
        )
    print(f"Failed or beyond {BOUND:.0%}: {broken or 'none'}.")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
