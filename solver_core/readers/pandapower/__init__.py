"""pandapower JSON: plain tables in, a three-phase circuit out."""
