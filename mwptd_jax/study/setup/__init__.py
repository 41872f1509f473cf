"""Start a new study, or open and recognise one that exists."""
