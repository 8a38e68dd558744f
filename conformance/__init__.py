"""`make conformance`: the public CSIP-AUS conformance client, run against this checkout."""
