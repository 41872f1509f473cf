"""Groups of options that several subcommands share. Each module adds a group and reads it."""
