"""A router per resource: parse, authorise, call, answer."""

from app.api.routes import (
    audit,
    cohorts,
    compliance,
    csip,
    customers,
    envelopes,
    feeders,
    forecasts,
    keys,
    measurements,
    networks,
    overrides,
    overviews,
    plans,
    polling,
    runs,
    status,
    voltage,
)

# What is served under /v1. Routes are tried in order, so the busiest come first.
RESOURCES = (
    polling,
    envelopes,
    measurements,
    compliance,
    cohorts,
    keys,
    feeders,
    networks,
    plans,
    customers,
    forecasts,
    voltage,
    runs,
    overrides,
    overviews,
    csip,
    audit,
    status,
)
