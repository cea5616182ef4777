import argparse
import multiprocessing
import sys
from collections import Counter

from tests.simulation.world import STEPS, run_episode

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Check the gateway's promise over random events.")
    parser.add_argument("--operations", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0, help="the first episode's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + max(1, arguments.operations // STEPS))
    try:
        with multiprocessing.Pool() as pool:
            counts = sum(pool.imap_unordered(run_episode, seeds), Counter())
    except AssertionError as error:
        sys.exit(f"{error.__cause__}\n{error}")
    print(f"The promise held over {len(seeds) * STEPS:,} operations, seeds {seeds[0]} to {seeds[-1]}:")
    print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()))
