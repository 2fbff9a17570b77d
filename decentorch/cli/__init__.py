"""The `decentorch` command line: its subcommands, messages and exit codes."""

from decentorch.cli.app import main

__all__ = ["main"]
