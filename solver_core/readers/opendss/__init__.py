"""OpenDSS models: run the script, then copy the circuit out of the engine."""
