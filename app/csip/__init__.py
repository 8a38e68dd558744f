"""The CSIP-AUS face of the same envelopes. docs/csip-aus.md says what clients can rely on."""
