"""The benchmark. `make bench` runs it; docs/performance.md explains it."""
