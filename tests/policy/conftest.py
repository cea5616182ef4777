import textwrap

import pytest

from gateway import load_policy
from gateway.policy.source import PolicyError


@pytest.fixture
def load(tmp_path):
    """Bytes are the whole file. Text follows `version: 1`, so its first line is line 2."""

    def load(content, **flags):
        if isinstance(content, str):
            content = f"version: 1\n{textwrap.dedent(content).lstrip()}".encode()
        (tmp_path / "p.yaml").write_bytes(content)
        return load_policy(tmp_path / "p.yaml", **flags)

    return load


@pytest.fixture
def faults(load, tmp_path):
    def faults(content, **flags):
        with pytest.raises(PolicyError) as raised:
            load(content, **flags)
        return str(raised.value).replace(f"{tmp_path}/", "")

    return faults
