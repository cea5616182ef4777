"""What `isolate: true` does to a call: `check.py` before it is priced, and `ownership.py` once it has a reply."""
