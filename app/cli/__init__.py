"""The `leeway` command: a module per subcommand, each importing its weight only when run."""
