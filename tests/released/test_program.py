import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def test_the_program_and_its_policies_give_what_they_gave_with_d096759(tmp_path):
    """output.json is what that commit's code wrote."""
    variables = {"RESEARCH_KEY": "a-key-for-research", "BITHUMAN_API_SECRET": "the-real-provider-secret"}
    subprocess.run([sys.executable, HERE / "program.py", tmp_path], env=os.environ | variables, check=True, timeout=60)
    assert (tmp_path / "output.json").read_text() == (HERE / "output.json").read_text()
