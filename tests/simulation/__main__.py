import argparse
import multiprocessing
import sys
import traceback
from collections import Counter

from tests.simulation.world import STEPS, run_episode


def episode(seed):
    """A failure is printed and counted, so that one long run finds every seed that fails."""
    try:
        return run_episode(seed)
    except AssertionError:
        traceback.print_exc()
        return Counter(broken=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Check the gateway's promise over random events.")
    parser.add_argument("--operations", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0, help="the first episode's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + max(1, arguments.operations // STEPS))
    with multiprocessing.Pool() as pool:
        counts = sum(pool.imap_unordered(episode, seeds), Counter())
    if counts["broken"]:
        sys.exit(f"The promise was broken in {counts['broken']:,} of {len(seeds):,} episodes.")
    print(f"The promise held over {len(seeds) * STEPS:,} operations, seeds {seeds[0]} to {seeds[-1]}:")
    print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()))
