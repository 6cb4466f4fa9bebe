"""Synthetic workspaces for the demo, tests and benchmarks. They look real, and prove nothing about real savings."""

from flows.examples.synthetic.workspace import write_workspace

__all__ = ["write_workspace"]
