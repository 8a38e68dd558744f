"""From kW ranges to the published P-Q sets, and the figures read from them."""
