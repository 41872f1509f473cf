"""The waves' budgets, extensions, and the interval width at which a study stops."""
