"""The `torchbidir` command, one module for each of its subcommands."""
