"""The CSIP-AUS face of the same envelopes. docs/device-maker.md says what clients can rely on."""
