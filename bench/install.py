"""The size of a plain install: the files of the package and of all that it requires, compiled ones included."""

from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import gateway


def measure() -> None:
    seen, wanted = set[tuple[str, str]](), [("creditgate", "")]
    while wanted:
        if (own := wanted.pop()) not in seen:
            seen.add(own)
            for required in map(Requirement, distribution(own[0]).requires or ()):
                if required.marker is None or required.marker.evaluate({"extra": own[1]}):
                    wanted += [(canonicalize_name(required.name), extra) for extra in ("", *required.extras)]
    files = {Path(str(file.locate())) for name, _ in seen for file in distribution(name).files or ()}
    files |= {*Path(gateway.__file__).parent.rglob("*")}  # An editable install does not list these.
    size = sum(file.stat().st_size for file in files if file.is_file())
    print(f"A plain install: {len({name for name, _ in seen})} packages, and {size / 1e6:.0f} MB.")
