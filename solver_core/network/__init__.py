"""The network seen from its customers: the port model and its AC power flow."""
