"""A cohort's shared set: reading it, dispatching inside it, and sharing it out as boxes."""
