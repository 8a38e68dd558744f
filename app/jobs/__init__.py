"""Work done away from requests: imports, designs and the rolling schedule."""
