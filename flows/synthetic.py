"""The public name of the generator of synthetic workspaces."""

from flows.examples.synthetic import write_workspace

__all__ = ["write_workspace"]
