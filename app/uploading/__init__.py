"""Large uploads of readings, each read and stored by a process of its own."""
