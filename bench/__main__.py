import argparse
import asyncio
import platform
import resource
import shutil
import sys
import tempfile
from pathlib import Path

from bench import distance, events, install, labels, scale, throughput
from bench.stage import CONTENDER_CORE, LOAD_CORE, NGINX, Stage

PARTS = (
    "throughput",
    "far",
    "near",
    "users",
    "new-users",
    "start-up",
    "memory",
    "install",
    "streams",
    "events",
    "large",
    "history",
)

parser = argparse.ArgumentParser(prog="python -m bench")
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--rounds", type=int, default=11)
parser.add_argument("--seconds", type=int, default=1, help="of each run")
parser.add_argument("--litellm", metavar="COMMAND", help="the litellm command, installed in an environment of its own")
arguments = parser.parse_args()
if not (NGINX and shutil.which("wrk") and shutil.which("taskset")) or CONTENDER_CORE == LOAD_CORE:
    sys.exit("The benchmark needs Linux with two cores, nginx and wrk.")

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
processor = next(
    line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(("model name", "CPU part"))
)
print(f"{processor.partition(': ')[2]}, Python {platform.python_version()}\n")
# Not in /tmp, which may be a RAM disk, where a sync costs nothing.
with tempfile.TemporaryDirectory(prefix="creditgate-bench-", dir="/var/tmp") as folder:
    for part in arguments.only:
        with Stage(Path(folder)) as stage:
            match part:
                case "throughput":
                    throughput.measure(stage, arguments.rounds, arguments.seconds, arguments.litellm)
                case "far":
                    distance.far(stage, arguments.seconds)
                case "near":
                    distance.near(stage, arguments.rounds, arguments.seconds)
                case "users":
                    labels.known_users(stage, arguments.rounds, arguments.seconds)
                case "new-users":
                    labels.new_users(stage, arguments.rounds, arguments.seconds)
                case "history":
                    scale.history(stage, arguments.rounds, arguments.seconds)
                case "start-up":
                    scale.start_up(stage)
                case "memory":
                    scale.memory(stage)
                case "streams":
                    asyncio.run(scale.streams(stage))
                case "install":
                    install.measure()
                case "events":
                    asyncio.run(events.measure(stage, arguments.rounds))
                case "large":
                    scale.large(stage, arguments.rounds, arguments.seconds)
