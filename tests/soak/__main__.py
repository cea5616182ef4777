import argparse
import asyncio
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests import soak
from tests.soak.run import Run
from tests.support.postgres import NotInstalled, PgBouncer, Postgres
from tests.support.processes import Commands

_EXAMPLES = 5


def play(folder, kind, seconds):
    with ExitStack() as stack:
        postgres, store = None, f"sqlite:///{folder}/ledger.db"
        if kind != "sqlite":
            postgres = stack.enter_context(Postgres(fsync=True))
            store = (stack.enter_context(PgBouncer(postgres)) if kind == "pgbouncer" else postgres).url()
        run = Run(Commands(folder, store), seconds)
        asyncio.run(run.play(postgres, pooled=kind == "pgbouncer"))
        return run.verdict()


def main():
    parser = argparse.ArgumentParser(description=soak.__doc__)
    parser.add_argument("--seconds", type=int, default=90)
    parser.add_argument("--store", choices=["postgresql", "pgbouncer", "sqlite"], default="postgresql")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="creditgate-soak-"))
    try:
        figures, faults = play(folder, options.store, options.seconds)
    except NotInstalled as missing:
        folder.rmdir()
        sys.exit(str(missing))
    for name, value in figures.items():
        print(f"{name:<42}{value}")
    for name, evidence in faults.items():
        print(f"{name:<42}{len(evidence)}", *evidence[:_EXAMPLES], sep="\n    ")
    if any(faults.values()):
        sys.exit(f"The soak failed. Its logs are in {folder}.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
