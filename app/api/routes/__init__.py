"""A router per resource: parse, authorise, call, answer."""
