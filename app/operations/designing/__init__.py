"""From inputs to a published design: runs, their cases, and the gate."""
